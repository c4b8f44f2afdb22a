import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Caller } from '../../core/accounts/caller.js';
import type { App, Apps } from '../../core/apps/apps.js';
import type { Releases } from '../../core/apps/releases.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { FileEntry, Manifests } from '../../storage/blobs/manifest.js';
import type { Git } from '../../storage/git/git.js';
import { listFiles } from '../../storage/git/list-files.js';
import type { ObjectReader } from '../../storage/git/object-reader.js';
import type { Repositories } from '../../storage/git/repositories.js';
import type { ListedFile } from './file-list.js';
import type { ResumableUploads } from './resumable-uploads.js';

/**
 * The most manifest entries to search for a hash. Beyond that, it is quicker for the client to upload the file again.
 */
const MAX_ENTRIES_SEARCHED = 300_000;

/** Maps each hash to where its content is: an object in the site's own repository, or a file on disk. */
export type ContentLocations = Map<string, { size: number } & ({ oid: string } | { source: string })>;

export interface MissingContent {
  hash: string;
  /** The number of bytes uploaded so far. */
  received: number;
}

/** The tree that a publish builds on. */
export interface BaseTree {
  app: App;
  tree: string;
  reader: ObjectReader;
}

/**
 * Finds the contents of files that a client named only by SHA-256. It searches the site being published, the caller's
 * resumable uploads and the caller's own live sites. Other accounts' files are never searched, so that a caller cannot
 * test whether someone else has a file.
 */
export type ContentLookup = (
  caller: Caller,
  files: ListedFile[],
  base: BaseTree | undefined,
) => Promise<{ locations: ContentLocations; missing: MissingContent[] }>;

interface Options {
  apps: Apps;
  releases: Releases;
  manifests: Manifests;
  blobs: BlobStore;
  resumableUploads: ResumableUploads;
  git: Git;
  repositories: Repositories;
}

export function createContentLookup({
  apps,
  releases,
  manifests,
  blobs,
  resumableUploads,
  git,
  repositories,
}: Options): ContentLookup {
  const hashesByOid = new LRUCache<string, string>({ max: 50_000 });

  async function* liveFiles(appIds: string[]): AsyncGenerator<FileEntry> {
    const folders = new Set([...(await releases.live(appIds)).values()].flatMap(({ manifest }) => manifest ?? []));
    let searched = 0;
    for (const hash of folders) {
      for (const entry of (await manifests.folder(hash)).values()) {
        if (++searched > MAX_ENTRIES_SEARCHED) return;
        if (entry.type === 'folder') folders.add(entry.hash);
        if (entry.type === 'file') yield entry;
      }
    }
  }

  async function hashObject(reader: ObjectReader, oid: string): Promise<string> {
    const digest = createHash('sha256');
    for await (const chunk of (await reader.open(oid))?.chunks() ?? []) digest.update(chunk);
    const hash = digest.digest('hex');
    hashesByOid.set(oid, hash);
    return hash;
  }

  /**
   * Finds the requested contents in the site's repository. Git does not store SHA-256 hashes, so they are taken from
   * the live release's manifest where possible. Hashing is slow, so any other file is hashed only if it has the name of
   * a requested file.
   */
  async function findInRepository({ app, tree, reader }: BaseTree, files: ListedFile[]): Promise<ContentLocations> {
    const known = new Map<string, string>();
    for await (const { source, hash } of liveFiles([app.id])) known.set(source, hash);
    const baseName = (path: string): string => path.slice(path.lastIndexOf('/') + 1).normalize('NFC');
    const names = new Set(files.map(({ path, size }) => `${size ?? ''} ${baseName(path)}`));
    const locations: ContentLocations = new Map();
    for (const { path, oid, size, kind } of await listFiles(git, repositories.path(app.id), tree)) {
      const likely = kind === 'file' && [size, ''].some((each) => names.has(`${each} ${baseName(path)}`));
      const hash = known.get(oid) ?? hashesByOid.get(oid) ?? (likely && (await hashObject(reader, oid)));
      if (hash) locations.set(hash, { oid, size });
    }
    return locations;
  }

  return async (caller, all, base) => {
    const files = all.filter(({ hash }) => hash !== undefined);
    if (files.length === 0) return { locations: new Map(), missing: [] };
    const locations: ContentLocations = base ? await findInRepository(base, files) : new Map();
    const missingHashes = new Set(files.flatMap(({ hash = '' }) => (locations.has(hash) ? [] : hash)));
    const recordFound = (hash: string, size: number, source: string): void => {
      if (missingHashes.delete(hash)) locations.set(hash, { size, source });
    };
    // Anonymous sites all share one owner, so an anonymous caller must not search that account.
    const shouldSearch = missingHashes.size > 0 && !caller.anonymous;
    const uploads = shouldSearch ? await resumableUploads.find(caller, [...missingHashes]) : undefined;
    for (const [hash, { size, source }] of uploads ?? []) if (source) recordFound(hash, size, source);
    if (shouldSearch && missingHashes.size > 0) {
      for await (const { hash, size } of liveFiles((await apps.list(caller, [])).map(({ id }) => id)))
        recordFound(hash, size, blobs.path(hash));
    }
    return {
      locations,
      missing: [...missingHashes].map((hash) => ({ hash, received: uploads?.get(hash)?.size ?? 0 })),
    };
  };
}
