import { readdir, readFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { Readable } from 'node:stream';
import { packagePath } from '../lib/files.js';
import type { ArchiveItem } from './archive.js';

/** The folders of templates/starters. */
export const STARTERS = ['static', 'vite', 'node', 'python'] as const;

export async function* starterFiles(starter: (typeof STARTERS)[number]): AsyncGenerator<ArchiveItem> {
  const root = packagePath('templates/starters', starter);
  for (const entry of await readdir(root, { recursive: true, withFileTypes: true })) {
    if (!entry.isFile()) continue;
    const file = join(entry.parentPath, entry.name);
    const content = await readFile(file);
    // npm leaves .gitignore files out of a package, so they are kept without the dot.
    const path = relative(root, file)
      .replace(/^gitignore$/, '.gitignore')
      .split('/');
    yield { kind: 'file', path, executable: false, size: content.length, chunks: Readable.from([content]) };
  }
}
