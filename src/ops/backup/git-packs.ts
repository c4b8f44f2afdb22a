/**
 * Backs up, verifies and restores git repositories. A repository is stored as its refs, followed by one pack with every
 * object that the refs and the releases need.
 */
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { exists, ifPresent } from '../../lib/fs/files.js';
import { readChildOutput, writeToChild } from '../../lib/process/child-process.js';
import type { Git } from '../../storage/git/git.js';
import type { BackupMember } from './archive-format.js';

export interface RepositoryRefs {
  head: string;
  /** One line for each ref: the object id, then the ref name. */
  refs: string;
  shallow: string;
}

/**
 * Runs `git rev-list` on all refs, and rejects if one is unreadable or points to a missing object. `for-each-ref` would
 * silently skip such a ref. `mode` is '--no-walk' to check only the tips, or '--objects' for their whole history.
 */
const walkRefs = (git: Git, repository: string, mode: string): Promise<string> =>
  git.run(repository, ['rev-list', mode, '--all', '--quiet'], { env: { GIT_REF_PARANOIA: '1' } });

export async function readRefs(git: Git, repository: string): Promise<RepositoryRefs> {
  await walkRefs(git, repository, '--no-walk');
  return {
    refs: await git.run(repository, ['for-each-ref', '--format=%(objectname) %(refname)']),
    head: await readFile(join(repository, 'HEAD'), 'utf8'),
    shallow: (await ifPresent(readFile(join(repository, 'shallow'), 'utf8'))) ?? '',
  };
}

/**
 * Verifies a repository's existing packs. Git copies their data into the backup's pack without checking it, and one bad
 * byte would make the whole backup impossible to restore.
 */
async function verifyPacks(git: Git, repository: string): Promise<void> {
  for (const name of (await ifPresent(readdir(join(repository, 'objects/pack')))) ?? []) {
    if (!/^pack-\w+\.idx$/.test(name)) continue;
    const pack = join(repository, 'objects/pack', name.replace(/idx$/, 'pack'));
    await git.run(repository, ['index-pack', '--verify', pack]).catch(async (error: unknown) => {
      if (await exists(pack)) throw error;
    });
  }
}

/** Rejects unless every object is intact and every ref has its full history. Safe to run during pushes. */
export async function verifyRepository(git: Git, repository: string): Promise<void> {
  async function verify(): Promise<void> {
    // Name one commit for `git fsck` to start from. Otherwise it lists the objects and then reads all the refs, so a
    // push between those steps would be reported as missing objects.
    const tip = (await git.run(repository, ['for-each-ref', '--count=1', '--format=%(objectname)'])).trim();
    await git.run(repository, ['fsck', '--no-dangling', '--no-progress', ...(tip ? [tip] : [])]);
    await walkRefs(git, repository, '--objects');
  }
  // Retry once, because a concurrent repack can move objects during the check.
  await verify().catch(verify);
}

/**
 * Streams a git pack of everything reachable from the refs and from `commits`, which are the commits of releases. Those
 * are passed separately, because a force push can leave one without a ref. Any that no longer exist are skipped.
 */
export async function* streamPack(
  git: Git,
  repository: string,
  { refs }: RepositoryRefs,
  commits: string[],
): AsyncGenerator<Buffer> {
  await verifyPacks(git, repository);
  const objectInfo = await git.run(repository, ['cat-file', '--batch-check'], {
    input: commits.map((each) => `${each}\n`).join(''),
  });
  const tips = [...(refs.match(/^\w+/gm) ?? []), ...(objectInfo.match(/^\w+(?= commit )/gm) ?? [])];
  const child = git.spawn(repository, ['pack-objects', '--revs', '--stdout', '--quiet', '--delta-base-offset']);
  const output = readChildOutput(child);
  child.stdin.end(tips.map((each) => `${each}\n`).join(''));
  yield* output;
}

export async function writeRefs(repository: string, { head, refs, shallow }: RepositoryRefs): Promise<void> {
  await writeFile(join(repository, 'HEAD'), head);
  await writeFile(join(repository, 'packed-refs'), refs);
  if (shallow) await writeFile(join(repository, 'shallow'), shallow);
}

export async function indexPack(git: Git, repository: string, chunks: BackupMember['chunks']): Promise<void> {
  await writeToChild(git.spawn(repository, ['index-pack', '--stdin']), chunks);
}
