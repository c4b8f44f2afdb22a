import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import type { Apps } from '../apps/apps.js';
import { errorMessage } from '../lib/errors.js';
import { reportable } from '../lib/report.js';
import { formatDuration } from '../lib/units.js';
import type { Machine } from '../machines/records.js';
import { type Admission, createAdmission } from './admission.js';
import { borrowFor, createInstance, type Instance, type InstanceOptions, type Launch, labelOf } from './instance.js';
import type { Launches } from './launches.js';
import { clearTrouble, createSlot, type Slot } from './slot.js';
import { drain, type Switch, switchOver } from './switch.js';

const IDLE_CHECK_MS = 500;
const LONGEST_RETRY_MS = 60_000;
/** An instance that lasted this long was not failing all along. */
const STEADY_MS = 120_000;

/** Keeps each app's live release running on this server. Work on one app takes turns. */
export interface Runner extends Admission {
  slot(appId: string): Readonly<Slot> | undefined;
  /** Boots a machine for a release. The caller loads it, and then passes it to `switchTo` or removes it. */
  stage(launch: Launch, signal: AbortSignal): Promise<Instance>;
  /** If it throws, the release that was live still is. */
  switchTo(appId: string, request: Switch): Promise<void>;
  /** Makes what runs match what is stored. An app that may sleep is left asleep, unless `wake` is set. */
  settle(appId: string, wake?: boolean): Promise<void>;
  /** Ends whatever runs of an app that has been removed. */
  forget(appId: string): Promise<void>;
  /** Starts the apps that should be running, in the background. */
  resume(): Promise<void>;
  close(): Promise<void>;
}

export function createRunner(options: InstanceOptions & { apps: Apps; launches: Launches; log: Logger }): Runner {
  const { apps, launches, machines, limits, log } = options;
  const slots = new Map<string, Slot>();
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);

  function slotOf(appId: string): Slot {
    const slot = slots.get(appId) ?? createSlot();
    slots.set(appId, slot);
    return slot;
  }

  function retryLater(appId: string, slot: Slot, reason: string): void {
    if (closing.signal.aborted) return;
    const { trouble } = slot;
    const failures = trouble && Date.now() - trouble.at < STEADY_MS ? trouble.failures + 1 : 0;
    clearTrouble(slot);
    function tryAgain(): void {
      if (slot.trouble) slot.trouble.retry = undefined;
      void settle(appId, true);
    }
    const retry = setTimeout(tryAgain, Math.min(LONGEST_RETRY_MS, 500 * (2 ** failures - 1)));
    slot.trouble = { reason, failures, retry, at: Date.now() };
  }

  function instanceOf(launch: Launch, machine: Machine, inherited: boolean): Instance {
    const appId = launch.app.id;
    function onChange(): void {
      const slot = slots.get(appId);
      if (slot?.live === instance && !instance.run && !slot.holding) retryLater(appId, slot, 'Its machine ended.');
      slot?.events.emit('change');
    }
    const instance = createInstance(options, launch, { machine, inherited, onChange });
    return instance;
  }

  async function stage(launch: Launch, signal: AbortSignal): Promise<Instance> {
    return instanceOf(launch, await borrowFor(options, launch, signal), false);
  }

  async function retire(slot: Slot): Promise<void> {
    const old = slot.live;
    slot.live = undefined;
    clearTrouble(slot);
    if (old) void drain(slot, old, 0);
    for (const { hurry } of slot.draining.values()) hurry.abort();
    await Promise.all([...slot.draining.values()].map(({ done }) => done));
  }

  async function bringInLine(appId: string, slot: Slot, wake: boolean): Promise<void> {
    const { signal } = closing;
    signal.throwIfAborted();
    const wanted = await launches.live(appId);
    const app = wanted?.launch.app;
    Object.assign(slot, { stopped: app?.stopped ?? true, sleepAfter: app?.sleep_after ?? null });
    if (!wanted || slot.stopped || (slot.live && slot.live.launch.release !== wanted.launch.release))
      await retire(slot);
    const kept = await machines.loans.reclaim(
      appId,
      wanted && !slot.stopped ? labelOf(options, wanted.launch) : undefined,
    );
    if (!wanted || slot.stopped || slot.live?.run) return;
    if (kept) slot.live = instanceOf(wanted.launch, kept, true);
    else if (!wake && slot.sleepAfter !== null && wanted.launch.spec.processes.web !== undefined) return;

    if (!slot.live) {
      slot.live = await stage(wanted.launch, signal);
      await slot.live.load(wanted.bundle, signal);
    }
    const run = await slot.live.open(signal);
    await run.startWeb();
    run.startWorkers();
    if (!kept) await slot.live.keep();
  }

  /** It never rejects. A machine that failed to start is not tried again: the next attempt gets a new one. */
  async function recover(appId: string, slot: Slot, wake: boolean): Promise<void> {
    try {
      await bringInLine(appId, slot, wake);
    } catch (error) {
      if (closing.signal.aborted) return;
      if (!slot.live?.run) {
        await slot.live?.remove();
        slot.live = undefined;
      }
      const reason = reportable(error, log).message;
      log.warn({ appId, reason }, 'could not start an app; trying again');
      retryLater(appId, slot, reason);
    }
  }

  function settle(appId: string, wake = false): Promise<void> {
    const slot = slotOf(appId);
    return slot.inTurn(() => recover(appId, slot, wake));
  }

  function sleepIfIdle(slot: Slot): void {
    const { live, sleepAfter } = slot;
    if (!live?.run || sleepAfter === null || slot.tasks > 0 || slot.waiting > 0) return;
    if (live.launch.spec.processes.web === undefined || live.run.traffic.idleMs() < sleepAfter * 1000) return;
    slot.holding = true;
    live.logs.write('berth', `Going to sleep, after ${formatDuration(sleepAfter)} without a request`);
    slot
      .inTurn(live.close)
      .catch((error: unknown) => log.warn({ reason: errorMessage(error) }, 'could not put an app to sleep'));
  }
  const idleCheck = setInterval(() => slots.forEach(sleepIfIdle), IDLE_CHECK_MS);

  return {
    ...createAdmission({ slotOf, settle, limits, closing: closing.signal }),
    slot: (appId) => slots.get(appId),
    stage,
    settle,
    async switchTo(appId, request) {
      // A site that follows a site has nothing to wait for.
      if (!request.next && !slots.has(appId)) return void (await request.commit());
      const slot = slotOf(appId);
      await slot.inTurn(async () => {
        // If the database was away when this server started, the last one's machine may still have the volume.
        await machines.loans.reclaim(appId, undefined);
        // Nothing can wake it during the switch, and a release process may take longer than a request can wait.
        const { next, output } = request;
        if (output && next?.launch.spec.processes.release && next.machine.volume_mib === 0 && !slot.live?.run)
          await recover(appId, slot, true);
        const wasUp = slot.live?.run !== undefined;
        try {
          await switchOver(slot, request, limits);
          if (request.next) slot.sleepAfter = (await apps.reload(appId).catch(() => undefined))?.sleep_after ?? null;
        } catch (error) {
          if (wasUp && !slot.live?.run) await recover(appId, slot, true);
          throw error;
        }
      });
    },
    async forget(appId) {
      if (slots.has(appId)) await settle(appId);
      slots.delete(appId);
    },
    async resume() {
      for (const appId of new Set([...(await launches.liveAppIds()), ...machines.loans.unclaimed()]))
        void settle(appId);
    },
    async close() {
      closing.abort();
      clearInterval(idleCheck);
      async function leave(slot: Slot): Promise<void> {
        if (machines.keepOnStop && (await slot.live?.release())) slot.live = undefined;
        await retire(slot);
      }
      await Promise.all([...slots.values()].map((slot) => slot.inTurn(() => leave(slot))));
    },
  };
}
