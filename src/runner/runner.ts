import { setMaxListeners } from 'node:events';
import type { Logger } from 'pino';
import { errorMessage } from '../lib/errors.js';
import { reportable } from '../lib/report.js';
import { formatDuration } from '../lib/units.js';
import type { Machine } from '../machines/records.js';
import { type Admission, createAdmission } from './admission.js';
import { checkHealth } from './balance.js';
import { type Roll, rollCopies } from './copies.js';
import { borrowFor, createInstance, type Instance, type InstanceOptions, type Launch } from './instance.js';
import type { Launches } from './launches.js';
import { reconciler } from './reconcile.js';
import type { Asker } from './run.js';
import { clearTrouble, createSlot, type Slot } from './slot.js';
import { retire, type Switch, switchOver } from './switch.js';

const IDLE_CHECK_MS = 500;
const HEALTH_CHECK_MS = 2000;
const LONGEST_RETRY_MS = 60_000;
/** The failure count resets once this long has passed since the last failure. */
const STEADY_MS = 120_000;

/** Keeps each app's live release running on this server. Operations on the same app run one at a time. */
export interface Runner extends Admission {
  slot(appId: string): Readonly<Slot> | undefined;
  /** Boots a machine for a release. The caller loads it, and then passes it to `switchTo` or removes it. */
  stage(launch: Launch, signal: AbortSignal): Promise<Instance>;
  /** Makes a release live. If this throws, the previous release is still live. */
  switchTo(appId: string, request: Switch): Promise<void>;
  /** Makes the running machines match what is stored. An app that may sleep is left asleep, unless `wake` is set. */
  settle(appId: string, wake?: boolean): Promise<void>;
  /** Starts or drains replicas of a running app until it has the stored number. Throws if one does not start. */
  rescale(appId: string, asker: Asker): Promise<void>;
  /** Stops whatever still runs of an app that has been removed, and drops its runtime. */
  forget(appId: string): Promise<void>;
  /** Starts the apps that should be running, in the background. */
  resume(): Promise<void>;
  close(): Promise<void>;
}

export function createRunner(options: InstanceOptions & { launches: Launches; log: Logger }): Runner {
  const { launches, machines, limits, log } = options;
  const slots = new Map<string, Slot>();
  const closing = new AbortController();
  setMaxListeners(0, closing.signal);

  function slotOf(appId: string): Slot {
    machines.checkHere();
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
      const inUse = slot && [slot.live, ...slot.copies].includes(instance);
      if (inUse && !instance.run && !slot.holding) retryLater(appId, slot, 'Its machine ended.');
      slot?.events.emit('change');
    }
    const instance = createInstance(options, launch, { machine, inherited, onChange });
    return instance;
  }

  async function stage(launch: Launch, signal: AbortSignal): Promise<Instance> {
    return instanceOf(launch, await borrowFor(options, launch, signal), false);
  }

  const bringInLine = reconciler({ ...options, stage, instanceOf, signal: closing.signal });
  const roll = (slot: Slot, asked: Pick<Roll, 'wanted' | 'replace' | 'say'>): Promise<void> =>
    rollCopies(slot, { ...asked, stage, limits, signal: closing.signal });

  /**
   * Replaces the replicas after a release switch. The release is already live, so a replica that does not start only
   * causes a warning and a retry.
   */
  async function followSwitch(appId: string, slot: Slot, say: Asker['say']): Promise<void> {
    const wanted = slot.live && (await launches.live(appId).catch(() => undefined));
    slot.sleepAfter = wanted?.launch.app.sleep_after ?? null;
    await roll(slot, { wanted, replace: true, say }).catch((error: unknown) => {
      const { message } = reportable(error, log);
      say(`Warning: A replica of web did not start, and will be tried again. ${message}`);
      retryLater(appId, slot, message);
    });
    if (slot.live && !wanted) retryLater(appId, slot, 'Its settings could not be read.');
  }

  /**
   * Reconciles an app, and schedules a retry if that fails. Never rejects. A machine that failed to start is removed,
   * so the next attempt gets a new one.
   */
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
    const isBusy = ({ run }: Instance): boolean => !!run && run.traffic.idleMs() < sleepAfter * 1000;
    if (live.launch.spec.processes.web === undefined || [live, ...slot.copies].some(isBusy)) return;
    slot.holding = true;
    live.logs.write('berth', `Going to sleep, after ${formatDuration(sleepAfter)} without a request`);
    slot
      .inTurn(() => roll(slot, { wanted: undefined, replace: true, say() {} }).then(live.close))
      .catch((error: unknown) => log.warn({ reason: errorMessage(error) }, 'could not put an app to sleep'));
  }
  const idleCheck = setInterval(() => slots.forEach(sleepIfIdle), IDLE_CHECK_MS);
  const healthCheck = setInterval(() => slots.forEach(checkHealth), HEALTH_CHECK_MS);

  return {
    ...createAdmission({ slots, slotOf, settle, limits, closing: closing.signal }),
    slot: (appId) => slots.get(appId),
    stage,
    settle,
    async switchTo(appId, request) {
      // Replacing one static site with another involves no machines.
      if (!request.next && !slots.has(appId)) return void (await request.commit());
      const slot = slotOf(appId);
      await slot.inTurn(async () => {
        // If the database was down when this server started, the previous server's machine may still have the volume.
        await machines.loans.reclaim(appId, []);
        // Wake the old release first. Nothing can wake it during the switch, and a release process may take longer than
        // a request can wait.
        const { next, output } = request;
        if (output && next?.launch.spec.processes.release && next.machine.volume_mib === 0 && !slot.live?.run)
          await recover(appId, slot, true);
        const wasUp = slot.live?.run !== undefined;
        try {
          await switchOver(slot, request, limits);
        } catch (error) {
          if (wasUp && !slot.live?.run) await recover(appId, slot, true);
          throw error;
        }
        await followSwitch(appId, slot, request.say);
      });
    },
    rescale(appId, { say }) {
      const slot = slotOf(appId);
      return slot.inTurn(async () => {
        if (slot.live?.run) await roll(slot, { wanted: await launches.live(appId), replace: false, say });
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
      for (const timer of [idleCheck, healthCheck]) clearInterval(timer);
      async function leave(slot: Slot): Promise<void> {
        if (machines.keepOnStop && (await slot.live?.release())) slot.live = undefined;
        for (const copy of slot.copies.splice(0))
          if (!machines.keepOnStop || !(await copy.release())) slot.copies.push(copy);
        await retire(slot);
      }
      await Promise.all([...slots.values()].map((slot) => slot.inTurn(() => leave(slot))));
    },
  };
}
