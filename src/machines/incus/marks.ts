/* A file in a disk's folder that says what the cluster has made for it. So a disk that goes missing is never made anew, and empty. */
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { ifPresent, writeDurably } from '../../lib/files.js';
import type { Kind } from './survey.js';

export function kindIn(folder: string): Promise<string | undefined> {
  return ifPresent(readFile(join(folder, 'kind'), 'utf8'));
}

export async function wasMade(folder: string): Promise<boolean> {
  return (await kindIn(folder)) !== undefined;
}

export async function markMade(folder: string, kind: Kind | 'volume'): Promise<void> {
  if (!(await wasMade(folder))) await writeDurably(join(folder, 'kind'), kind);
}
