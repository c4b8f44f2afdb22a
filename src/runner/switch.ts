import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { deadline } from '../lib/signals.js';
import type { Instance } from './instance.js';
import { type Asker, workersOf } from './run.js';
import { clearTrouble, type Slot } from './slot.js';

/** Old machines are not counted against a tier, so there cannot be many for each that an app is meant to have. */
const MAX_DRAINING = 3;
/** Every visitor waits while a volume changes hands, so the requests before them get less time than usual. */
const HAND_OVER_DRAIN_SECONDS = 15;

export interface Switch extends Asker {
  /** Loaded, and not yet open. With none, what goes live is a site. */
  next: Instance | undefined;
  /** Set for a new release, whose `release` process is to run. It takes what that prints. */
  output?(line: string): void;
  /** Throws if the switch has been overtaken while it waited for its turn. */
  check?(): Promise<unknown>;
  /** Records the switch. Nothing has changed for visitors if it throws. */
  commit(): Promise<unknown>;
}

/** Lets an instance that gets no more requests finish those it has, and then removes it. */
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

/** Ends all that runs of an app, with no time for its requests. */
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

/** Two releases' workers never run at once: a bot would answer twice. */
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
 * Starts the next release, checks it, and switches to it once. Call it with the slot's turn. If it throws, `next` has
 * been removed, and the old instance is as it was, except that one with a volume may be closed.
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
