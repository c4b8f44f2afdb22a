/**
 * Manages the replicas of a scaled app, which are its additional machines. They run only `web`; the live instance also
 * runs the workers.
 */
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import type { Instance, Launch } from './instance.js';
import type { Runnable } from './launches.js';
import type { Asker } from './run.js';
import type { Slot } from './slot.js';
import { drain } from './switch.js';

export interface Roll extends Asker {
  /** The release that the replicas should run. If undefined, all replicas are removed. */
  wanted: Runnable | undefined;
  /** Whether to replace even the replicas that already run the desired release. */
  replace: boolean;
  stage(launch: Launch, signal: AbortSignal): Promise<Instance>;
  limits: Limits;
}

async function startCopy({ launch, bundle }: Runnable, { stage, signal }: Roll): Promise<Instance> {
  const copy = await stage({ ...launch, isCopy: true }, signal);
  try {
    await copy.load(bundle, signal);
    await (await copy.open(signal)).startWeb({ say() {}, signal });
    await copy.keep();
    return copy;
  } catch (error) {
    await copy.remove();
    throw error;
  }
}

/** Throws if an app is scaled to several machines and its release has a volume. */
export function checkScalable({ app, spec }: Pick<Launch, 'app' | 'spec'>): void {
  if (app.web === 1 || spec.volumeMib === 0) return;
  const message = 'An app with a volume can run in only one machine.';
  throw new BerthError({
    code: 'conflict',
    message,
    fix: 'Take "volume" out of berth.json, or',
    command: `scale ${app.name} web=1`,
  });
}

/**
 * Returns how many replicas to run besides the live instance. A release with a volume has none, which can happen after
 * a rollback.
 */
export function copiesWanted(wanted: Runnable | undefined): number {
  const { spec, app } = wanted?.launch ?? {};
  return app && spec?.processes.web !== undefined && spec.volumeMib === 0 ? app.web - 1 : 0;
}

/**
 * Reconciles the replicas one at a time: an old one takes requests until its replacement is healthy. The caller must
 * hold the app's lock. Even if this throws, no replica of another release is left in use.
 */
export async function rollCopies(slot: Slot, roll: Roll): Promise<void> {
  const { wanted, replace, say, limits } = roll;
  const count = copiesWanted(wanted);
  const isGood = ({ run, launch }: Instance): boolean => !!run && launch.release === wanted?.launch.release;
  const kept = replace ? [] : slot.copies.filter(isGood).slice(0, count);
  const leaving = slot.copies.filter((copy) => !kept.includes(copy));

  function dismiss(copies: Instance[]): void {
    slot.copies = slot.copies.filter((copy) => !copies.includes(copy));
    for (const copy of copies) void drain(slot, copy, limits.drainTime);
  }

  try {
    for (let have = kept.length; wanted && have < count; have++) {
      say(`Starting web ${have + 2} of ${count + 1}`);
      const copy = await startCopy(wanted, roll);
      slot.copies.push(copy);
      dismiss(leaving.splice(0, 1));
      slot.events.emit('change');
    }
  } finally {
    dismiss(leaving);
  }
}
