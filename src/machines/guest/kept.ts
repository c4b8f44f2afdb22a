/* A note beside a machine's pipes, from which the next server takes the machine over. It goes when they do. */
import { readdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import { ifPresent } from '../../lib/files.js';
import { isAlive, pipesIn } from '../host/pipes.js';

/** Every later version must be able to read this much, in order to stop the machine. */
const NOTE = z.object({
  pids: z.object({ main: z.int().min(2), network: z.int().min(2) }),
  /** A hash of all that it was started with and cannot change while it runs. */
  terms: z.string(),
  /** What its borrower says that it is running. */
  label: z.string().optional(),
  clientKey: z.object({ private: z.string(), public: z.string() }),
});

export type Note = z.infer<typeof NOTE>;

const kept = (folder: string): string => join(pipesIn(folder), 'kept.json');
const ending = (folder: string): string => join(pipesIn(folder), 'ending.json');

/** It is not synced, since the machine would not outlast a power cut either. */
export async function writeNote(folder: string, note: Note): Promise<void> {
  await writeFile(kept(folder), JSON.stringify(note), { mode: 0o600 });
}

/** Call it before a machine is told to power off. This works on a full disk too. */
export async function noteEnding(folder: string): Promise<void> {
  await ifPresent(rename(kept(folder), ending(folder)));
}

/** Undefined unless the machine runs, and was kept. One that was being stopped meets nobody's terms. */
export async function readNote(folder: string): Promise<Note | undefined> {
  if (!isAlive(folder)) return undefined;
  const whole = await ifPresent(readFile(kept(folder), 'utf8'));
  const text = whole ?? (await ifPresent(readFile(ending(folder), 'utf8')));
  // A machine is kept only once its note is written, so one with half a note is powering off by itself.
  const note = text?.endsWith('}') ? NOTE.safeParse(JSON.parse(text)).data : undefined;
  return note && (whole ? note : { ...note, terms: '' });
}

/** The folders from which a machine runs. */
export async function liveFolders(data: string): Promise<string[]> {
  const root = join(data, 'machines');
  return ((await ifPresent(readdir(root))) ?? []).map((id) => join(root, id)).filter(isAlive);
}
