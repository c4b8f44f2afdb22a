/** The state file of a running machine, which the next server reads in order to adopt it. */
import { readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { ifPresent } from '../../lib/files.js';

/**
 * Every later version must be able to read these fields, and those that the driver adds, in order to stop the machine.
 */
const NOTE = z.object({
  /** The config hash. It covers everything that the machine was started with and that cannot change while it runs. */
  terms: z.string(),
  /** Identifies what an ephemeral machine is running. The code that acquired the machine chooses it. */
  label: z.string().optional(),
  clientKey: z.object({ private: z.string(), public: z.string() }),
});

export type Note = z.infer<typeof NOTE>;

export interface Notes<More> {
  /** Writes the state. The file is not synced, because a machine whose state is lost is simply restarted. */
  write(note: Note & More): Promise<void>;
  /**
   * Marks the machine as stopping. Call this before telling it to power off. It only renames the file, so it works on a
   * full disk.
   */
  noteEnding(): Promise<void>;
  /**
   * Reads the state, or undefined if the machine was never detached. A machine that was stopping gets an empty config
   * hash, which never matches.
   */
  read(): Promise<(Note & More) | undefined>;
}

/**
 * Opens the state file in `folder`. `extraSchema` describes the fields with which the driver finds the machine again.
 */
export function notesIn<More>(folder: string, more: z.ZodType<More>): Notes<More> {
  const [kept, ending] = [join(folder, 'kept.json'), join(folder, 'ending.json')];
  return {
    async write(note) {
      await writeFile(kept, JSON.stringify(note), { mode: 0o600 });
      await rm(ending, { force: true });
    },
    noteEnding: async () => ifPresent(rename(kept, ending)),
    async read() {
      const whole = await ifPresent(readFile(kept, 'utf8'));
      const text = whole ?? (await ifPresent(readFile(ending, 'utf8')));
      // A machine is detached only after its state is fully written, so a truncated file means that it was not.
      const note = text?.endsWith('}') ? NOTE.and(more).safeParse(JSON.parse(text)).data : undefined;
      return note && (whole ? note : { ...note, terms: '' });
    },
  };
}
