import { readdir, readFile } from 'node:fs/promises';
import { join, relative } from 'node:path';
import { packagePath } from '../../lib/fs/files.js';

/** The starter templates, each a folder in templates/starters. */
export const STARTERS = ['static', 'vite', 'node', 'python'] as const;

export async function readStarterFiles(
  starter: (typeof STARTERS)[number],
): Promise<{ path: string; content: string }[]> {
  const root = packagePath('templates/starters', starter);
  const entries = await readdir(root, { recursive: true, withFileTypes: true });
  const files = entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name));
  // npm leaves .gitignore files out of a published package, so the templates store them as `gitignore`.
  const pathOf = (file: string): string => relative(root, file).replace(/^gitignore$/, '.gitignore');
  return Promise.all(files.map(async (file) => ({ path: pathOf(file), content: await readFile(file, 'utf8') })));
}
