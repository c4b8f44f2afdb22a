import { LRUCache } from 'lru-cache';
import { startTimeSlice } from '../../lib/async/time-slice.js';
import type { BlobBatch, BlobStore } from './blob-store.js';

/**
 * A release's manifest lists its files. It is stored as one JSON blob for each folder, which refers to its children by
 * hash. Unchanged folders are therefore shared between releases: a deploy writes only the folders that changed, and a
 * request loads only the folders on its path.
 */
const [HEAD, TAIL] = ['{"version":1,"entries":[', ']}'];
/** A large folder's JSON is broken into lines, so that it can be written and read a line at a time. */
const ENTRIES_PER_LINE = 1000;
const LINE_BREAK = ',\n';
const CACHED_JSON_BYTES = 16e6;
const MAX_LINK_HOPS = 16;

/** A file in a manifest. In every kind of entry, `source` is the id of the git object that it was made from. */
export interface FileEntry {
  type: 'file';
  source: string;
  hash: string;
  size: number;
  /** True if the content is UTF-8 text. */
  text: boolean;
}

export interface FolderEntry {
  type: 'folder';
  source: string;
  hash: string;
  files: number;
  size: number;
  /**
   * The number of links and withheld entries at any depth below. A search for them can skip folders where this is 0.
   */
  flagged: number;
}

export interface LinkEntry {
  type: 'link';
  source: string;
  target: string;
}

export type WithheldReason = 'hidden' | 'lfs-pointer' | 'submodule' | 'bad-name';

/** An entry that is in the source, but is never stored or served. */
export interface WithheldEntry {
  type: 'withheld';
  source: string;
  reason: WithheldReason;
}

export type ManifestEntry = FileEntry | FolderEntry | LinkEntry | WithheldEntry;
export type ManifestFolder = Map<string, ManifestEntry>;

export interface ResolvedEntry {
  entry: FileEntry | Pick<FolderEntry, 'type' | 'hash'>;
  /** The entry's real path, after following links. */
  path: string[];
}

/** Reads and writes release manifests, and caches their parsed folders. */
export interface Manifests {
  folder(hash: string): Promise<ManifestFolder>;
  save(folder: ManifestFolder, batch: BlobBatch): Promise<string>;
  /**
   * Looks up a path in the manifest whose hash is `root`, following symbolic links. Returns undefined if the path does
   * not exist, is withheld from serving, or goes through a link that leaves the site.
   */
  find(root: string, path: string[]): Promise<ResolvedEntry | undefined>;
}

async function encode(folder: ManifestFolder): Promise<Buffer> {
  const timeSlice = startTimeSlice();
  const entries = [...folder];
  const parts = [Buffer.from(HEAD)];
  for (let offset = 0; offset < entries.length; offset += ENTRIES_PER_LINE) {
    if (timeSlice.isOver()) await timeSlice.next();
    const line = JSON.stringify(entries.slice(offset, offset + ENTRIES_PER_LINE)).slice(1, -1);
    parts.push(Buffer.from(offset > 0 ? LINE_BREAK + line : line));
  }
  return Buffer.concat([...parts, Buffer.from(TAIL)]);
}

async function decode(json: Buffer, hash: string): Promise<ManifestFolder> {
  const end = json.length - TAIL.length;
  if (json.toString('utf8', 0, HEAD.length) !== HEAD || json.toString('utf8', end) !== TAIL)
    throw new Error(`manifest ${hash} has an unknown format`);
  const timeSlice = startTimeSlice();
  const folder: ManifestFolder = new Map();
  for (let offset = HEAD.length; offset < end; ) {
    if (timeSlice.isOver()) await timeSlice.next();
    const found = json.indexOf(LINE_BREAK, offset);
    const stop = found < 0 ? end : found;
    for (const [name, entry] of JSON.parse(`[${json.toString('utf8', offset, stop)}]`)) folder.set(name, entry);
    offset = stop + LINE_BREAK.length;
  }
  return folder;
}

export function createManifests({ blobs }: { blobs: BlobStore }): Manifests {
  const cache = new LRUCache<string, { folder: ManifestFolder; bytes: number }>({
    maxSize: CACHED_JSON_BYTES,
    // The cache refuses an entry larger than `maxSize`, so understate the size of a huge folder. Otherwise every
    // request would parse it again.
    sizeCalculation: ({ bytes }) => Math.min(bytes + 200, CACHED_JSON_BYTES / 2),
    ignoreFetchAbort: true,
    async fetchMethod(hash) {
      const json = await blobs.read(hash);
      return { folder: await decode(json, hash), bytes: json.length };
    },
  });
  const folder = async (hash: string): Promise<ManifestFolder> => (await cache.forceFetch(hash)).folder;

  return {
    folder,
    async save(entries, batch) {
      const json = await encode(entries);
      const hash = await batch.put(json);
      cache.set(hash, { folder: entries, bytes: json.length });
      return hash;
    },
    async find(root, path) {
      const ancestors: ResolvedEntry[] = [{ entry: { type: 'folder', hash: root }, path: [] }];
      const remaining = path.toReversed();
      let hops = 0;
      for (let name = remaining.pop(); name !== undefined; name = remaining.pop()) {
        const current = ancestors.at(-1);
        if (current?.entry.type !== 'folder') return undefined;
        if (name === '' || name === '.') continue;
        if (name === '..') {
          ancestors.pop();
          continue;
        }
        const entry = (await folder(current.entry.hash)).get(name);
        if (!entry || entry.type === 'withheld') return undefined;
        if (entry.type !== 'link') ancestors.push({ entry, path: [...current.path, name] });
        else if (++hops > MAX_LINK_HOPS || !/^[^/]/.test(entry.target)) return undefined;
        else remaining.push(...entry.target.split('/').reverse());
      }
      return ancestors.at(-1);
    },
  };
}
