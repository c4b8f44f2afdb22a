import { createHash } from 'node:crypto';
import { createReadStream, type Stats } from 'node:fs';
import { lstat, readdir, readFile, readlink, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import ignore, { type Ignore } from 'ignore';
import { ifPresent } from '../../lib/fs/files.js';
import { decodeText } from '../../lib/text/strings.js';

/** Names that are never published, whatever the ignore rules say. */
export const ALWAYS_IGNORED = /^(\.git|node_modules)$/;
/**
 * Patterns ignored by default: secrets, and files left by editors and file managers (Vim creates `4913` to test a
 * folder). A '!' rule in an ignore file overrides them.
 */
const DEFAULT_IGNORE_PATTERNS =
  `.env .env.* .berthignore .DS_Store ._* Thumbs.db .venv __pycache__ *~ .*.sw? .#* \\#*# 4913 *___jb_*___ *.crswap
  .goutputstream-*`.split(/\s+/);

export type LocalFile = { path: string } & (
  | { hash: string; size: number; executable: boolean; source: string; link?: undefined }
  | { link: string; hash?: undefined }
);

/**
 * Lists the files to publish: those under the scanned folder, or just one if the scanned path is a file. Files that
 * look unchanged since the last scan are not hashed again.
 */
export type FileScanner = () => Promise<LocalFile[]>;

/**
 * The ignore patterns in force, outermost folder first. Each entry has a folder's path prefix and the patterns of its
 * .berthignore, or of its .gitignore if it has no .berthignore.
 */
type IgnoreRules = [prefix: string, patterns: Ignore][];

function isIgnored(rules: IgnoreRules, path: string): boolean {
  const verdicts = rules.map(([prefix, patterns]) => patterns.test(path.slice(prefix.length)));
  return verdicts.findLast(({ ignored, unignored }) => ignored || unignored)?.ignored ?? false;
}

export function createFileScanner(root: string): FileScanner {
  const hashes = new Map<string, { stamp: string; hash: string; size: number }>();

  async function describeFile(
    path: string,
    source: string,
    { ino, size, mtimeMs, ctimeMs, mode }: Stats,
  ): Promise<LocalFile> {
    const stamp = [ino, size, mtimeMs, ctimeMs].join();
    let cached = hashes.get(source);
    if (cached?.stamp !== stamp) {
      const digest = createHash('sha256');
      const stream = createReadStream(source);
      for await (const chunk of stream) digest.update(chunk);
      cached = { stamp, hash: digest.digest('hex'), size: stream.bytesRead };
      hashes.set(source, cached);
    }
    return { path, source, hash: cached.hash, size: cached.size, executable: (mode & 0o100) !== 0 };
  }

  async function* walk(prefix: string, parentRules: IgnoreRules): AsyncGenerator<LocalFile> {
    const folder = join(root, prefix);
    const text =
      (await ifPresent(readFile(join(folder, '.berthignore')))) ??
      (await ifPresent(readFile(join(folder, '.gitignore'))));
    const patterns =
      text && ignore({ ignorecase: false, allowRelativePaths: true }).add(decodeText(text).split(/\r\n|\r|\n/));
    const rules: IgnoreRules = patterns ? [...parentRules, [prefix, patterns]] : parentRules;
    // Any entry can be deleted between being listed and being read.
    for (const name of ((await ifPresent(readdir(folder))) ?? []).sort()) {
      const [path, source] = [prefix + name, join(folder, name)];
      const stats = ALWAYS_IGNORED.test(name) ? undefined : await ifPresent(lstat(source));
      if (!stats || isIgnored(rules, stats.isDirectory() ? `${path}/` : path)) continue;
      if (stats.isDirectory()) yield* walk(`${path}/`, rules);
      // Symlinks are never followed, since one could point outside the folder.
      const linked = stats.isSymbolicLink() && readlink(source).then((link): LocalFile => ({ path, link }));
      const file = await ifPresent(
        linked || (stats.isFile() ? describeFile(path, source, stats) : Promise.resolve(undefined)),
      );
      if (file) yield file;
    }
  }

  return async () => {
    const rootStats = await stat(root);
    if (!rootStats.isDirectory())
      return [await describeFile(/\.html?$/i.test(root) ? 'index.html' : basename(root), root, rootStats)];
    const files: LocalFile[] = [];
    for await (const file of walk('', [['', ignore({ allowRelativePaths: true }).add(DEFAULT_IGNORE_PATTERNS)]]))
      files.push(file);
    return files;
  };
}
