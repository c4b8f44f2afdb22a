import type { Manifests } from './manifest.js';

/** Returns the hash of every blob that these releases refer to. */
export async function referencedBlobs(
  manifests: Manifests,
  releases: { manifest: string | null; bundle: string | null }[],
  signal?: AbortSignal,
): Promise<Set<string>> {
  const hashes = new Set<string>();
  // Track visited folders separately from `hashes`. A file could have the same content as a folder's manifest, and that
  // folder would then be wrongly skipped.
  const walked = new Set<string>();
  async function mark(folder: string): Promise<void> {
    if (walked.has(folder)) return;
    signal?.throwIfAborted();
    walked.add(folder);
    hashes.add(folder);
    for (const entry of (await manifests.folder(folder)).values()) {
      if (entry.type === 'folder') await mark(entry.hash);
      if (entry.type === 'file') hashes.add(entry.hash);
    }
  }
  for (const { manifest, bundle } of releases) {
    if (bundle) hashes.add(bundle);
    if (manifest) await mark(manifest);
  }
  return hashes;
}
