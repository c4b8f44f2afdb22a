import { mkdir, open, readFile, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { inflateSync } from 'node:zlib';
import { errorCode } from '../../lib/errors.js';
import { syncPath } from '../../lib/fs/files.js';
import { quoted } from '../../lib/text/strings.js';
import { clearStaleLocks } from './crash-cleanup.js';
import { isRefName } from './ref-names.js';

/**
 * Reads loose (unpacked) git objects and updates refs without running git, because starting git takes longer than the
 * rest of a small publish. This is safe because Berth's repositories all use one fixed on-disk format. Callers fall
 * back to git for any object that is not found here.
 */

const MAX_BYTES = 256_000;
const OID = /^[0-9a-f]{40}$/;

async function readSmall(path: string): Promise<Buffer | undefined> {
  const file = await open(path);
  try {
    return (await file.stat()).size <= MAX_BYTES ? await file.readFile() : undefined;
  } finally {
    await file.close();
  }
}

/**
 * Reads a small loose object by id or full ref name. Undefined does not mean that the object is missing: it may be
 * large or packed.
 */
export async function readLooseObject(
  repository: string,
  name: string,
  quarantine = '',
): Promise<{ oid: string; type: string; content: Buffer } | undefined> {
  try {
    const isRef = isRefName(name);
    const oid = isRef ? (await readFile(join(repository, name), 'latin1')).trim() : name;
    const deflated =
      OID.test(oid) && (await readSmall(join(repository, 'objects', quarantine, oid.slice(0, 2), oid.slice(2))));
    if (!deflated) return undefined;
    const inflated = inflateSync(deflated, { maxOutputLength: MAX_BYTES });
    const [header = '', type, size] = /^(\w+) (\d+)\0/.exec(inflated.toString('latin1', 0, 32)) ?? [];
    return type && header.length + Number(size) === inflated.length
      ? { oid, type, content: inflated.subarray(header.length) }
      : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Points a ref at `oid`, using the same lock file that git would. `isUnchanged` is called once the lock is held, to
 * check that nobody else has moved the ref. Resolves to false if it returns false, or if someone else holds the lock.
 */
export async function moveRef(
  repository: string,
  ref: string,
  oid: string,
  isUnchanged: () => Promise<boolean>,
): Promise<boolean> {
  if (!isRefName(ref)) throw new Error(`${quoted(ref)} is not the name of a ref`);
  const path = join(repository, ref);
  await mkdir(dirname(path), { recursive: true });
  await clearStaleLocks(repository);
  const lock = await open(`${path}.lock`, 'wx').catch((error: unknown) =>
    errorCode(error) === 'EEXIST' ? undefined : Promise.reject(error),
  );
  if (!lock) return false;
  let moved = false;
  try {
    if (!(await isUnchanged())) return false;
    await lock.writeFile(`${oid}\n`);
    await lock.sync();
    await rename(`${path}.lock`, path);
    moved = true;
  } finally {
    await lock.close();
    if (!moved) await rm(`${path}.lock`, { force: true });
  }
  await syncPath(dirname(path));
  return true;
}
