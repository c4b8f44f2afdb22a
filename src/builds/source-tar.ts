import { Header, type HeaderData, Pax } from 'tar';
import { siteTooLarge } from '../deploy/over-limit.js';
import type { ObjectReader } from '../git/object-reader.js';
import { quoted } from '../lib/text.js';

const BLOCK = 512;
const CHUNK_BYTES = 2 ** 16;
const MAX_LINK_BYTES = 4096;
const NAMES_KEPT = 5;

/** Things in a source tree that often make it fail, by their paths. */
export interface Hazards {
  submodules: string[];
  lfsPointers: string[];
  /** Scripts with Windows line endings or a byte order mark. */
  windowsScripts: string[];
  notExecutable: string[];
}

export function noHazards(): Hazards {
  return { submodules: [], lfsPointers: [], windowsScripts: [], notExecutable: [] };
}

/** What to say while it may still work. */
export function hazardWarnings({ submodules, lfsPointers }: Hazards): string[] {
  const about = (text: string, paths: string[]): string[] =>
    paths.length > 0 ? [`${text}: ${paths.map(quoted).join(', ')}.`] : [];
  return [
    ...about('Submodules are not fetched; commit their files instead', submodules),
    ...about('Git LFS files are only pointers here; commit the files themselves', lfsPointers),
  ];
}

/** What may explain a failure whose message and last lines are `evidence`. */
export function hazardHints({ windowsScripts, notExecutable }: Hazards, evidence: string): string[] {
  const denied = notExecutable.find((path) => evidence.includes(`${path.split('/').at(-1)}: Permission denied`));
  const windows = windowsScripts.filter(
    (path) => evidence.includes(path.split('/').at(-1) ?? '') || /\\r|\^M|not found/.test(evidence),
  );
  return [
    ...windows.map(
      (path) =>
        `${quoted(path)} has Windows line endings (CRLF) or a byte order mark, which break a script. Save it with LF, as plain UTF-8.`,
    ),
    ...(denied ? [`${quoted(denied)} is not executable. To mend that: git update-index --chmod=+x FILE`] : []),
  ];
}

export function tarHeader(data: HeaderData): Buffer[] {
  const block = new Header({ uid: 0, gid: 0, size: 0, ...data });
  const extended = block.encode()
    ? [new Pax({ path: data.path, linkpath: data.linkpath, size: data.size }).encode()]
    : [];
  return [...extended, block.block ?? Buffer.alloc(0)];
}

function inspect(path: string, executable: boolean, first: Buffer, hazards: Hazards): void {
  const start = first.toString('latin1', 0, 500);
  const note = (list: string[]): void =>
    void (list.length < NAMES_KEPT && !path.includes('node_modules/') && list.push(path));
  if (start.startsWith('version https://git-lfs.github.com/spec/v1')) note(hazards.lfsPointers);
  if (
    /^(\xef\xbb\xbf#!|#![^\n]*\r\n)/.test(start) ||
    (path.endsWith('.sh') && /\r\n|^\xef\xbb\xbf|^\xff\xfe/.test(start))
  )
    note(hazards.windowsScripts);
  if (!executable && (start.startsWith('#!') || start.startsWith('\x7fELF') || path.endsWith('.sh')))
    note(hazards.notExecutable);
}

interface Options {
  reader: ObjectReader;
  tree: string;
  maxBytes: number;
  /** Filled in as the tar is read. */
  hazards: Hazards;
}

/** A git tree as a tar, exactly as it was committed. `git archive` would apply the tree's own attributes to it. */
export async function* sourceTar({ reader, tree, maxBytes, hazards }: Options): AsyncGenerator<Buffer> {
  const mtime = new Date(Math.floor(Date.now() / 1000 - 60) * 1000);
  let total = 0;

  async function* folder(oid: string, prefix: string): AsyncGenerator<Buffer> {
    for (const item of await reader.tree(oid)) {
      const path = prefix + item.name;
      if (item.kind === 'submodule' && hazards.submodules.length < NAMES_KEPT) hazards.submodules.push(path);
      if (item.kind === 'submodule' || item.kind === 'folder') {
        yield* tarHeader({ path: `${path}/`, type: 'Directory', mode: 0o755, mtime });
        if (item.kind === 'folder') yield* folder(item.oid, `${path}/`);
        continue;
      }
      const object = await reader.open(item.oid);
      if (object?.type !== 'blob') throw new Error(`git blob ${item.oid} is missing`);
      total += object.size;
      if (total > maxBytes) throw siteTooLarge(maxBytes);
      if (item.kind === 'link') {
        if (object.size > 0 && object.size < MAX_LINK_BYTES)
          yield* tarHeader({
            path,
            type: 'SymbolicLink',
            linkpath: (await object.content()).toString(),
            mode: 0o777,
            mtime,
          });
        continue;
      }
      yield* tarHeader({ path, type: 'File', size: object.size, mode: item.executable ? 0o755 : 0o644, mtime });
      let first = true;
      for await (const chunk of object.size < CHUNK_BYTES ? [await object.content()] : object.chunks()) {
        if (first) inspect(path, item.executable, chunk, hazards);
        first = false;
        yield chunk;
      }
      yield Buffer.alloc(-object.size & (BLOCK - 1));
    }
  }

  // Small pieces are gathered, since each costs a write or an SSH packet.
  const gathered: Buffer[] = [];
  let size = 0;
  for await (const piece of folder(tree, '')) {
    gathered.push(piece);
    size += piece.length;
    if (size < CHUNK_BYTES) continue;
    yield Buffer.concat(gathered.splice(0));
    size = 0;
  }
  yield Buffer.concat([...gathered, Buffer.alloc(2 * BLOCK)]);
}
