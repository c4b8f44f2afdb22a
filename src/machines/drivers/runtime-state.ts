/**
 * Reads and writes the state file of a running machine. After a restart, the new server process uses the file to adopt
 * the machine.
 */
import { readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { ifPresent } from '../../lib/fs/files.js';

/**
 * The saved state. Every future version of Berth must be able to parse these fields and those that the driver adds.
 * Otherwise it could not even stop a machine that this version left running.
 */
const RUNTIME_STATE_SCHEMA = z.object({
  /**
   * The machine's config hash: a hash of everything that it was started with and that cannot change while it runs. A
   * server adopts the machine only if the hash still matches.
   */
  terms: z.string(),
  /** Identifies what an ephemeral machine is running. The code that acquired the machine chooses it. */
  label: z.string().optional(),
  clientKey: z.object({ private: z.string(), public: z.string() }),
});

export type RuntimeState = z.infer<typeof RUNTIME_STATE_SCHEMA>;

export interface RuntimeStateFile<Extra> {
  /** Writes the state. The file is not synced, because a machine whose state is lost is simply restarted. */
  write(state: RuntimeState & Extra): Promise<void>;
  /**
   * Marks the machine as stopping. Call this before telling it to power off. It only renames the file, so it works on a
   * full disk.
   */
  markStopping(): Promise<void>;
  /**
   * Reads the state, or resolves to undefined if the machine was never detached. If the machine was marked as stopping,
   * `terms` is empty. That matches no config hash, so the machine is not adopted.
   */
  read(): Promise<(RuntimeState & Extra) | undefined>;
}

/**
 * Opens the state file in `folder`. `extraSchema` describes the fields with which the driver finds the machine again.
 */
export function openRuntimeStateFile<Extra>(folder: string, extraSchema: z.ZodType<Extra>): RuntimeStateFile<Extra> {
  const [detachedPath, stoppingPath] = [join(folder, 'kept.json'), join(folder, 'ending.json')];
  return {
    async write(state) {
      await writeFile(detachedPath, JSON.stringify(state), { mode: 0o600 });
      await rm(stoppingPath, { force: true });
    },
    markStopping: async () => ifPresent(rename(detachedPath, stoppingPath)),
    async read() {
      const detachedText = await ifPresent(readFile(detachedPath, 'utf8'));
      const text = detachedText ?? (await ifPresent(readFile(stoppingPath, 'utf8')));
      // A machine is detached only after its state is fully written, so treat a truncated file like a missing one.
      const state = text?.endsWith('}')
        ? RUNTIME_STATE_SCHEMA.and(extraSchema).safeParse(JSON.parse(text)).data
        : undefined;
      return state && (detachedText ? state : { ...state, terms: '' });
    },
  };
}
