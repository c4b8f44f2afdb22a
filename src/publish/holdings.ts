import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Caller } from '../accounts/caller.js';
import type { App, Apps } from '../apps/apps.js';
import type { Releases } from '../apps/releases.js';
import type { FileEntry, Manifests } from '../blobs/manifest.js';
import type { BlobStore } from '../blobs/store.js';
import type { Git } from '../git/git.js';
import { listFiles } from '../git/list-files.js';
import type { ObjectReader } from '../git/object-reader.js';
import type { Repositories } from '../git/repositories.js';
import type { ListedFile } from './file-list.js';
import type { Pieces } from './pieces.js';

/** Beyond this many entries, sending a file again is quicker than searching for it. */
const MOST_ENTRIES_SEARCHED = 300_000;

/** Maps each hash to where its content is: an object in the site's own repository, or a file on disk. */
export type Held = Map<string, { size: number } & ({ oid: string } | { source: string })>;

export interface Missing {
  hash: string;
  /** The number of bytes uploaded so far. */
  received: number;
}

/** The tree that a publish builds on. */
export interface Base {
  app: App;
  tree: string;
  reader: ObjectReader;
}

/**
 * Finds file contents by SHA-256 in the site being published, the caller's resumable uploads and the caller's own live
 * sites. Other accounts' files are never searched, so their contents cannot be probed for.
 */
export type Holdings = (
  caller: Caller,
  files: ListedFile[],
  base: Base | undefined,
) => Promise<{ held: Held; missing: Missing[] }>;

interface Options {
  apps: Apps;
  releases: Releases;
  manifests: Manifests;
  blobs: BlobStore;
  pieces: Pieces;
  git: Git;
  repositories: Repositories;
}

export function createHoldings({ apps, releases, manifests, blobs, pieces, git, repositories }: Options): Holdings {
  const hashesByOid = new LRUCache<string, string>({ max: 50_000 });

  async function* served(appIds: string[]): AsyncGenerator<FileEntry> {
    const folders = new Set([...(await releases.live(appIds)).values()].flatMap(({ manifest }) => manifest ?? []));
    let searched = 0;
    for (const hash of folders) {
      for (const entry of (await manifests.folder(hash)).values()) {
        if (++searched > MOST_ENTRIES_SEARCHED) return;
        if (entry.type === 'folder') folders.add(entry.hash);
        if (entry.type === 'file') yield entry;
      }
    }
  }

  async function hashOf(reader: ObjectReader, oid: string): Promise<string> {
    const digest = createHash('sha256');
    for await (const chunk of (await reader.open(oid))?.chunks() ?? []) digest.update(chunk);
    const hash = digest.digest('hex');
    hashesByOid.set(oid, hash);
    return hash;
  }

  /**
   * Finds contents in the site's repository. The live release has the hashes of the files that it serves. Any other
   * file is hashed only if its name matches a requested file's.
   */
  async function inRepository({ app, tree, reader }: Base, files: ListedFile[]): Promise<Held> {
    const known = new Map<string, string>();
    for await (const { source, hash } of served([app.id])) known.set(source, hash);
    const lastName = (path: string): string => path.slice(path.lastIndexOf('/') + 1).normalize('NFC');
    const names = new Set(files.map(({ path, size }) => `${size ?? ''} ${lastName(path)}`));
    const held: Held = new Map();
    for (const { path, oid, size, kind } of await listFiles(git, repositories.path(app.id), tree)) {
      const likely = kind === 'file' && [size, ''].some((each) => names.has(`${each} ${lastName(path)}`));
      const hash = known.get(oid) ?? hashesByOid.get(oid) ?? (likely && (await hashOf(reader, oid)));
      if (hash) held.set(hash, { oid, size });
    }
    return held;
  }

  return async (caller, all, base) => {
    const files = all.filter(({ hash }) => hash !== undefined);
    if (files.length === 0) return { held: new Map(), missing: [] };
    const held: Held = base ? await inRepository(base, files) : new Map();
    const lacking = new Set(files.flatMap(({ hash = '' }) => (held.has(hash) ? [] : hash)));
    const found = (hash: string, size: number, source: string): void => {
      if (lacking.delete(hash)) held.set(hash, { size, source });
    };
    // Anonymous sites all share one owner, so an anonymous caller must not search that account.
    const searches = lacking.size > 0 && !caller.anonymous;
    const begun = searches ? await pieces.find(caller, [...lacking]) : undefined;
    for (const [hash, { size, source }] of begun ?? []) if (source) found(hash, size, source);
    if (searches && lacking.size > 0) {
      for await (const { hash, size } of served((await apps.list(caller, [])).map(({ id }) => id)))
        found(hash, size, blobs.path(hash));
    }
    return { held, missing: [...lacking].map((hash) => ({ hash, received: begun?.get(hash)?.size ?? 0 })) };
  };
}
