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

/** Past this, sending a file again is quicker than looking for it. */
const MOST_ENTRIES_SEARCHED = 300_000;

/** Where the contents with each hash are: in the site's own repository, or in a file. */
export type Held = Map<string, { size: number } & ({ oid: string } | { source: string })>;

export interface Missing {
  hash: string;
  /** How much of it has been sent. */
  received: number;
}

/** The commit that a publish builds on. */
export interface Base {
  app: App;
  tree: string;
  reader: ObjectReader;
}

/**
 * Finds contents by their SHA-256: in the site that is being published, in what the caller has sent ahead, and in the
 * caller's own live sites. What other accounts have is never looked at, so it cannot be guessed at either.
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

  /** A live release has the hashes of what it serves. Any other file is read, if one of its name is wanted. */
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
    // Every anonymous site has the same owner.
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
