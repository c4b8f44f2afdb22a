import { isUtf8 } from 'node:buffer';
import type { Limits } from '../../config/limits.js';
import { siteTooLargeError } from '../../core/quotas/limit-errors.js';
import { createSemaphore } from '../../lib/async/concurrency.js';
import { startTimeSlice } from '../../lib/async/time-slice.js';
import type { BlobBatch, BlobStore } from '../../storage/blobs/blob-store.js';
import { isCompressible } from '../../storage/blobs/compressed-blobs.js';
import type {
  FileEntry,
  FolderEntry,
  ManifestEntry,
  ManifestFolder,
  Manifests,
  WithheldReason,
} from '../../storage/blobs/manifest.js';
import type { GitObject, ObjectReader, TreeItem } from '../../storage/git/object-reader.js';
import { type CredentialMatch, findCredential, scanForCredentials } from './secret-scanner.js';
import { withheldByContent, withheldByName } from './withheld-files.js';

/**
 * Files up to this size are read into memory, so that several can be written to disk in parallel. Larger files are
 * streamed one at a time.
 */
const BUFFERED_BYTES = 1e6;
const PARALLEL_WRITES = 8;
/** The number of files requested from git at once. Git looks them up while the first ones are processed. */
const READ_AHEAD = 200;
const MAX_LINK_BYTES = 4096;

/** The result of copying a git tree into the blob store. */
export interface ImportedTree {
  root: FolderEntry;
  /** The number of files that are new or changed since the earlier release. */
  changed: number;
  /** The hashes of the changed files that are worth compressing. */
  compressible: string[];
  /** The credentials found in the changed files. */
  credentials: (CredentialMatch & { path: string })[];
}

interface ImportTreeOptions {
  reader: ObjectReader;
  blobs: BlobStore;
  manifests: Manifests;
  limits: Limits;
  tree: string;
  /** The manifest of an earlier release. Unchanged entries are reused from it without being read. */
  previous: string | undefined;
}

const withheldReason = (item: TreeItem): WithheldReason | undefined =>
  item.kind === 'submodule' ? 'submodule' : withheldByName(item.name);

function totals(folder: ManifestFolder): Pick<FolderEntry, 'files' | 'size' | 'flagged'> {
  const sum = { files: 0, size: 0, flagged: 0 };
  for (const entry of folder.values()) {
    if (entry.type === 'link' || entry.type === 'withheld') sum.flagged++;
    else {
      sum.size += entry.size;
      sum.files += entry.type === 'folder' ? entry.files : 1;
      sum.flagged += entry.type === 'folder' ? entry.flagged : 0;
    }
  }
  return sum;
}

/** Passes chunks through, and sets `verdict.text` to false if the content is not UTF-8 text. */
async function* sniffText(chunks: AsyncIterable<Buffer>, verdict: { text: boolean }): AsyncGenerator<Buffer> {
  const decoder = new TextDecoder('utf-8', { fatal: true });
  for await (const chunk of chunks) {
    try {
      verdict.text &&= !decoder.decode(chunk, { stream: true }).includes('\0');
    } catch {
      verdict.text = false;
    }
    yield chunk;
  }
}

async function copyTree(
  { reader, manifests, limits, tree, previous }: ImportTreeOptions,
  batch: BlobBatch,
): Promise<ImportedTree> {
  const writeSemaphore = createSemaphore(PARALLEL_WRITES);
  const compressible: string[] = [];
  const credentials: ImportedTree['credentials'] = [];
  const timeSlice = startTimeSlice();
  let changed = 0;
  let bytesRead = 0;

  /**
   * An entry that has been read from git, but may still be being written. Reads must happen one at a time, while writes
   * continue in the background. The write's promise is wrapped in an object, so that awaiting the read does not also
   * await the write.
   */
  type Pending<T> = { stored: Promise<T> };
  const pending = <T>(stored: Promise<T>): Pending<T> => {
    // Avoid an unhandled rejection. The parent folder awaits this promise later, and reports any failure then.
    stored.catch(() => {});
    return { stored };
  };
  const ready = <T>(entry: T): Pending<T> => ({ stored: Promise.resolve(entry) });

  async function readFile(
    { name, oid: source }: TreeItem,
    object: GitObject,
    path: string,
  ): Promise<Pending<ManifestEntry>> {
    changed++;
    bytesRead += object.size;
    if (bytesRead > limits.site) throw siteTooLargeError(limits.site);
    const entry = (hash: string, text: boolean): FileEntry => {
      const file: FileEntry = { type: 'file', source, hash, size: object.size, text };
      if (isCompressible(name, file)) compressible.push(hash);
      return file;
    };
    if (object.size > BUFFERED_BYTES) {
      const verdict = { text: true };
      const hash = await batch.putStream(
        sniffText(
          scanForCredentials(object.chunks(), (found) => credentials.push({ ...found, path })),
          verdict,
        ),
      );
      return ready(entry(hash, verdict.text));
    }
    const content = await object.content();
    const reason = withheldByContent(content);
    if (reason) return ready({ type: 'withheld', source, reason });
    const found = findCredential(content);
    if (found) credentials.push({ ...found, path });
    const text = isUtf8(content) && !content.includes(0);
    const release = await writeSemaphore.acquire();
    return pending(
      batch
        .put(content)
        .finally(release)
        .then((hash) => entry(hash, text)),
    );
  }

  async function readItem(
    item: TreeItem,
    before: ManifestEntry | undefined,
    path: string,
  ): Promise<Pending<ManifestEntry>> {
    const source = item.oid;
    const reason = withheldReason(item);
    if (reason) return ready({ type: 'withheld', source, reason });
    if (item.kind === 'folder')
      return readFolder(source, before?.type === 'folder' ? before.hash : undefined, `${path}/`);
    const object = await reader.open(source);
    if (object?.type !== 'blob') throw new Error(`git blob ${source} is missing`);
    if (item.kind === 'file') return readFile(item, object, path);
    return ready({
      type: 'link',
      source,
      target: object.size > MAX_LINK_BYTES ? '' : (await object.content()).toString(),
    });
  }

  async function readFolder(
    source: string,
    previousHash: string | undefined,
    prefix: string,
  ): Promise<Pending<FolderEntry>> {
    const earlier = previousHash ? await manifests.folder(previousHash) : undefined;
    const folder: ManifestFolder = new Map();
    const writes: Promise<unknown>[] = [];
    const [files, folders]: [TreeItem[], TreeItem[]] = [[], []];
    for (const item of await reader.tree(source)) {
      if (timeSlice.isOver()) await timeSlice.next();
      const before = earlier?.get(item.name);
      if (before?.source === item.oid && before.type === item.kind) folder.set(item.name, before);
      else {
        // Insert a placeholder now, so that the map's order does not depend on which write finishes first. Equal
        // folders then encode to the same blob.
        folder.set(item.name, { type: 'link', source: item.oid, target: '' });
        (item.kind === 'folder' ? folders : files).push(item);
      }
    }
    for (const [at, item] of [...files, ...folders].entries()) {
      if (at % READ_AHEAD === 0)
        reader.prefetch(
          files
            .slice(at, at + READ_AHEAD)
            .filter((file) => !withheldReason(file))
            .map(({ oid }) => oid),
        );
      if (timeSlice.isOver()) await timeSlice.next();
      const { stored } = await readItem(item, earlier?.get(item.name), prefix + item.name);
      writes.push(pending(stored.then((entry) => folder.set(item.name, entry))).stored);
    }
    const save = async (): Promise<FolderEntry> => {
      await Promise.all(writes);
      const release = await writeSemaphore.acquire();
      return { type: 'folder', source, hash: await manifests.save(folder, batch).finally(release), ...totals(folder) };
    };
    return pending(save());
  }

  const root = await (await readFolder(tree, previous, '')).stored;
  if (root.size > limits.site) throw siteTooLargeError(limits.site);
  credentials.sort((a, b) => (a.path < b.path ? -1 : 1));
  return { root, changed, compressible, credentials };
}

/**
 * Copies a git tree into the blob store as a manifest. When it resolves, every blob that the manifest refers to is on
 * disk.
 */
export function importTree(options: ImportTreeOptions): Promise<ImportedTree> {
  return options.blobs.inBatch((batch) => copyTree(options, batch));
}
