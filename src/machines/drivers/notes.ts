/* A note about a running machine, from which the next server takes it over. */
import { readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { ifPresent } from '../../lib/files.js';

/** Every later version must be able to read this much, and what the driver adds, in order to stop the machine. */
const NOTE = z.object({
  /** A hash of all that it was started with and cannot change while it runs. */
  terms: z.string(),
  /** What its borrower says that it is running. */
  label: z.string().optional(),
  clientKey: z.object({ private: z.string(), public: z.string() }),
});

export type Note = z.infer<typeof NOTE>;

export interface Notes<More> {
  /** It is not synced: a machine whose note is lost is only started again. */
  write(note: Note & More): Promise<void>;
  /** Call it before a machine is told to power off. This works on a full disk too. */
  noteEnding(): Promise<void>;
  /** Undefined unless the machine was kept. One that was being stopped meets nobody's terms. */
  read(): Promise<(Note & More) | undefined>;
}

/** `more` is how the driver finds the machine again. */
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
      // A machine is kept only once its note is written, so one with half a note was not.
      const note = text?.endsWith('}') ? NOTE.and(more).safeParse(JSON.parse(text)).data : undefined;
      return note && (whole ? note : { ...note, terms: '' });
    },
  };
}
