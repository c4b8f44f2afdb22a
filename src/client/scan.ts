import { createHash } from 'node:crypto';
import { createReadStream, type Stats } from 'node:fs';
import { lstat, readdir, readFile, readlink, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import ignore, { type Ignore } from 'ignore';
import { ifPresent } from '../lib/files.js';
import { decodeText } from '../lib/text.js';

/** Never wanted, whatever the rules say. */
export const NEVER = /^(\.git|node_modules)$/;
/** Secrets, and what editors and file managers leave about. A rule with '!' brings one back. */
const USUALLY =
  `.env .env.* .berthignore .DS_Store ._* Thumbs.db .venv __pycache__ *~ .*.sw? .#* \\#*# 4913 *___jb_*___ *.crswap
  .goutputstream-*`.split(/\s+/);

export type LocalFile = { path: string } & (
  | { hash: string; size: number; executable: boolean; source: string; link?: undefined }
  | { link: string; hash?: undefined }
);

/** The files to publish from a folder, or the one file. Those that look unchanged since the last scan are not read again. */
export type Scan = () => Promise<LocalFile[]>;

/** Each folder's own .berthignore, or else its .gitignore, with the path that its patterns start from. */
type Rules = [prefix: string, patterns: Ignore][];

function isIgnored(rules: Rules, path: string): boolean {
  const verdicts = rules.map(([prefix, patterns]) => patterns.test(path.slice(prefix.length)));
  return verdicts.findLast(({ ignored, unignored }) => ignored || unignored)?.ignored ?? false;
}

export function createScan(root: string): Scan {
  const hashes = new Map<string, { stamp: string; hash: string; size: number }>();

  async function describe(
    path: string,
    source: string,
    { ino, size, mtimeMs, ctimeMs, mode }: Stats,
  ): Promise<LocalFile> {
    const stamp = [ino, size, mtimeMs, ctimeMs].join();
    let known = hashes.get(source);
    if (known?.stamp !== stamp) {
      const digest = createHash('sha256');
      const stream = createReadStream(source);
      for await (const chunk of stream) digest.update(chunk);
      known = { stamp, hash: digest.digest('hex'), size: stream.bytesRead };
      hashes.set(source, known);
    }
    return { path, source, hash: known.hash, size: known.size, executable: (mode & 0o100) !== 0 };
  }

  async function* walk(prefix: string, outer: Rules): AsyncGenerator<LocalFile> {
    const folder = join(root, prefix);
    const text =
      (await ifPresent(readFile(join(folder, '.berthignore')))) ??
      (await ifPresent(readFile(join(folder, '.gitignore'))));
    const patterns =
      text && ignore({ ignorecase: false, allowRelativePaths: true }).add(decodeText(text).split(/\r\n|\r|\n/));
    const rules: Rules = patterns ? [...outer, [prefix, patterns]] : outer;
    // Anything can go between being listed and being read.
    for (const name of ((await ifPresent(readdir(folder))) ?? []).sort()) {
      const [path, source] = [prefix + name, join(folder, name)];
      const found = NEVER.test(name) ? undefined : await ifPresent(lstat(source));
      if (!found || isIgnored(rules, found.isDirectory() ? `${path}/` : path)) continue;
      if (found.isDirectory()) yield* walk(`${path}/`, rules);
      // A link is never followed, or it could send what is outside the folder.
      const linked = found.isSymbolicLink() && readlink(source).then((link): LocalFile => ({ path, link }));
      const file = await ifPresent(
        linked || (found.isFile() ? describe(path, source, found) : Promise.resolve(undefined)),
      );
      if (file) yield file;
    }
  }

  return async () => {
    const top = await stat(root);
    if (!top.isDirectory()) return [await describe(/\.html?$/i.test(root) ? 'index.html' : basename(root), root, top)];
    const files: LocalFile[] = [];
    for await (const file of walk('', [['', ignore({ allowRelativePaths: true }).add(USUALLY)]])) files.push(file);
    return files;
  };
}
