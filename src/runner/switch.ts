import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { deadline } from '../lib/signals.js';
import type { Instance } from './instance.js';
import { type Asker, workersOf } from './run.js';
import { clearTrouble, type Slot } from './slot.js';

/**
 * The most draining machines for each machine that an app should have. They need a limit, because they do not count
 * against the tier.
 */
const MAX_DRAINING = 3;
/** Every visitor waits while a volume is handed over, so requests in flight get less time than usual to finish. */
const HAND_OVER_DRAIN_SECONDS = 15;

export interface Switch extends Asker {
  /** The instance to switch to, loaded but not yet open. Undefined if a static site is going live. */
  next: Instance | undefined;
  /**
   * Receives the output of the `release` process. It is set only for a new release, and that process runs only then.
   */
  output?(line: string): void;
  /** Throws if another switch superseded this one while it waited for the lock. */
  check?(): Promise<unknown>;
  /** Records the switch. If it throws, nothing has changed for visitors. */
  commit(): Promise<unknown>;
}

/**
 * Lets an instance finish its open requests, for up to `seconds`, and then removes it. It must no longer receive new
 * ones.
 */
export function drain(slot: Slot, instance: Instance, seconds: number): Promise<void> {
  const { run } = instance;
  const hurry = new AbortController();
  const finish = async (): Promise<void> => {
    await run?.traffic.quiet(['request', 'stream'], deadline(seconds * 1000, hurry.signal));
    await instance.remove();
    slot.draining.delete(instance);
  };
  const done = finish();
  slot.draining.set(instance, { run, hurry, done });
  for (const oldest of [...slot.draining.values()].slice(
    0,
    -MAX_DRAINING * Math.max(instance.launch.app.web, slot.copies.length + 1),
  ))
    oldest.hurry.abort();
  return done;
}

/** Stops all of an app's instances, without waiting for open requests. */
export async function retire(slot: Slot): Promise<void> {
  const old = [slot.live, ...slot.copies.splice(0)];
  slot.live = undefined;
  clearTrouble(slot);
  for (const each of old) if (each) void drain(slot, each, 0);
  for (const { hurry } of slot.draining.values()) hurry.abort();
  await Promise.all([...slot.draining.values()].map(({ done }) => done));
}

async function takeVolumeFrom(slot: Slot, old: Instance, { say, signal }: Asker, limits: Limits): Promise<void> {
  say('Handing over /data. Requests wait meanwhile.');
  slot.holding = true;
  const seconds = Math.min(limits.drainTime, HAND_OVER_DRAIN_SECONDS);
  await old.run?.traffic.quiet(['request'], deadline(seconds * 1000, signal));
  signal.throwIfAborted();
  await old.close();
}

/**
 * Stops the old workers, and then starts the new ones. Two releases' workers never run at the same time, or a bot would
 * answer twice.
 */
async function swapWorkers(slot: Slot, next: Instance | undefined, say: Asker['say']): Promise<void> {
  const names = next ? workersOf(next.launch.spec) : [];
  const earlier = [slot.live === next ? undefined : slot.live, ...slot.draining.values()].flatMap(
    (each) => each?.run ?? [],
  );
  const stopped = Promise.all(earlier.map((run) => run.stopWorkers()));
  if (names.length === 0) return;
  say(`Starting ${names.join(', ')}${earlier.length > 0 ? ', once those of the last release have stopped' : ''}`);
  await stopped;
  next?.run?.startWorkers();
}

async function proveItself(slot: Slot, next: Instance, { output, ...asker }: Switch): Promise<void> {
  const run = await next.open(asker.signal);
  if (output) await run.runRelease({ ...asker, output });
  await run.startWeb(asker);
  if (next.launch.spec.processes.web !== undefined) return;
  await swapWorkers(slot, next, asker.say);
  await run.checkWorkers(asker.signal);
}

/**
 * Starts the next release, checks its health, and switches traffic to it in one step. The caller must hold the app's
 * lock.
 *
 * If this throws, `next` has been removed and the old instance is unchanged, except that one with a volume may have
 * been closed.
 */
export async function switchOver(slot: Slot, request: Switch, limits: Limits): Promise<void> {
  const { next, say } = request;
  const old = slot.live;
  const hasWeb = next?.launch.spec.processes.web !== undefined;
  try {
    await request.check?.();
    if (next?.machine.volume_mib) {
      if (old?.run && old.machine.volume_mib > 0) await takeVolumeFrom(slot, old, request, limits);
      const others = [...slot.draining].filter(([instance]) => instance.machine.volume_mib > 0);
      for (const [, { hurry }] of others) hurry.abort();
      await Promise.all(others.map(([, { done }]) => done));
    }
    if (next) await proveItself(slot, next, request);
    request.signal.throwIfAborted();
    await request.commit();
  } catch (error) {
    await next?.remove();
    if (next && !hasWeb && old?.run?.statuses().some(({ state }) => state === 'exited')) old.run.startWorkers();
    throw error;
  }

  Object.assign(slot, { live: next, holding: false, stopped: false });
  clearTrouble(slot);
  slot.events.emit('change');
  if (old) void drain(slot, old, limits.drainTime);
  await next?.keep();
  if (next && !hasWeb) return;
  await swapWorkers(slot, next, say);
  await next?.run?.checkWorkers(request.signal).catch((error: unknown) => {
    if (!(error instanceof BerthError) || error.code !== 'unhealthy') return;
    for (const line of [`Warning: ${error.message} It will be started again.`, ...error.details]) say(line);
  });
}
