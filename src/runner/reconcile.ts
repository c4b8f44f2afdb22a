import type { Machine } from '../machines/records.js';
import { copiesWanted, type Roll, rollCopies } from './copies.js';
import { type Instance, type InstanceOptions, type Launch, labelOf } from './instance.js';
import type { Launches, Runnable } from './launches.js';
import type { Slot } from './slot.js';
import { retire } from './switch.js';

/**
 * Makes an app's running machines match what is stored. An app that may sleep is left asleep, unless `wake` is set. The
 * caller must hold the app's lock.
 */
export type Reconcile = (appId: string, slot: Slot, wake: boolean) => Promise<void>;

interface Options extends InstanceOptions, Pick<Roll, 'stage' | 'signal'> {
  launches: Launches;
  instanceOf(launch: Launch, machine: Machine, inherited: boolean): Instance;
}

export function reconciler(options: Options): Reconcile {
  const { launches, machines, stage, instanceOf, signal } = options;

  async function bringInLine(appId: string, slot: Slot, wake: boolean): Promise<void> {
    signal.throwIfAborted();
    const wanted = await launches.live(appId);
    const app = wanted?.launch.app;
    Object.assign(slot, { stopped: app?.stopped ?? true, sleepAfter: app?.sleep_after ?? null });
    if (!wanted || slot.stopped || (slot.live && slot.live.launch.release !== wanted.launch.release))
      await retire(slot);
    if (!wanted || slot.stopped) return void (await machines.loans.reclaim(appId, []));
    const asCopy = { ...wanted.launch, isCopy: true };
    const labels = [wanted.launch, ...Array<Launch>(copiesWanted(wanted)).fill(asCopy)].map((each) =>
      labelOf(options, each),
    );
    const [kept, ...keptCopies] = await machines.loans.reclaim(appId, labels);
    // Register every instance before opening any, so that a failure leaves no machine without an owner.
    const inherited = keptCopies.flatMap((machine) => (machine ? instanceOf(asCopy, machine, true) : []));
    slot.copies.push(...inherited);
    if (kept) slot.live = instanceOf(wanted.launch, kept, true);
    const maySleep = slot.sleepAfter !== null && wanted.launch.spec.processes.web !== undefined;
    if (!slot.live?.run) {
      if (!kept && !wake && maySleep && slot.copies.length === 0) return;
      await openLive(slot, wanted, !kept);
    }
    for (const copy of inherited) await (await copy.open(signal)).startWeb();
    await rollCopies(slot, { ...options, wanted, replace: false, say() {} });
  }

  async function openLive(slot: Slot, { launch, bundle }: Runnable, isNew: boolean): Promise<void> {
    if (!slot.live) {
      slot.live = await stage(launch, signal);
      await slot.live.load(bundle, signal);
    }
    const run = await slot.live.open(signal);
    await run.startWeb();
    run.startWorkers();
    if (isNew) await slot.live.keep();
  }

  return bringInLine;
}
