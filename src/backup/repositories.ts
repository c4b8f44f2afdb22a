/* A repository is backed up as its refs, and then one pack of what they and its releases need. */
import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Git } from '../git/git.js';
import { exists, ifPresent } from '../lib/files.js';
import { feed, outputOf } from '../lib/process.js';
import type { Member } from './container.js';

export interface Refs {
  head: string;
  /** Lines of an object's id and a ref's name. */
  refs: string;
  shallow: string;
}

/** Listing refs passes over one that git cannot read, or that leads nowhere. This does not. */
const walk = (git: Git, repository: string, how: string): Promise<string> =>
  git.run(repository, ['rev-list', how, '--all', '--quiet'], { env: { GIT_REF_PARANOIA: '1' } });

export async function readRefs(git: Git, repository: string): Promise<Refs> {
  await walk(git, repository, '--no-walk');
  return {
    refs: await git.run(repository, ['for-each-ref', '--format=%(objectname) %(refname)']),
    head: await readFile(join(repository, 'HEAD'), 'utf8'),
    shallow: (await ifPresent(readFile(join(repository, 'shallow'), 'utf8'))) ?? '',
  };
}

/** Git copies from a pack without looking, and one bad byte there would make the whole backup useless. */
async function verifyPacks(git: Git, repository: string): Promise<void> {
  for (const name of (await ifPresent(readdir(join(repository, 'objects/pack')))) ?? []) {
    if (!/^pack-\w+\.idx$/.test(name)) continue;
    const pack = join(repository, 'objects/pack', name.replace(/idx$/, 'pack'));
    await git.run(repository, ['index-pack', '--verify', pack]).catch(async (error: unknown) => {
      if (await exists(pack)) throw error;
    });
  }
}

/** Rejects unless every object is whole, and every ref has all its history. Safe beside pushes. */
export async function verifyRepository(git: Git, repository: string): Promise<void> {
  async function verify(): Promise<void> {
    // Left to read the refs itself, fsck does so after the objects, and takes a push in between for a loss.
    const tip = (await git.run(repository, ['for-each-ref', '--count=1', '--format=%(objectname)'])).trim();
    await git.run(repository, ['fsck', '--no-dangling', '--no-progress', ...(tip ? [tip] : [])]);
    await walk(git, repository, '--objects');
  }
  // A repack moves objects about under it.
  await verify().catch(verify);
}

/** A forced push can leave a release's commit with no ref, so those of `commits` that are still there go in too. */
export async function* packOf(git: Git, repository: string, { refs }: Refs, commits: string[]): AsyncGenerator<Buffer> {
  await verifyPacks(git, repository);
  const looked = await git.run(repository, ['cat-file', '--batch-check'], {
    input: commits.map((each) => `${each}\n`).join(''),
  });
  const tips = [...(refs.match(/^\w+/gm) ?? []), ...(looked.match(/^\w+(?= commit )/gm) ?? [])];
  const child = git.spawn(repository, ['pack-objects', '--revs', '--stdout', '--quiet', '--delta-base-offset']);
  const output = outputOf(child);
  child.stdin.end(tips.map((each) => `${each}\n`).join(''));
  yield* output;
}

export async function writeRefs(repository: string, { head, refs, shallow }: Refs): Promise<void> {
  await writeFile(join(repository, 'HEAD'), head);
  await writeFile(join(repository, 'packed-refs'), refs);
  if (shallow) await writeFile(join(repository, 'shallow'), shallow);
}

export async function indexPack(git: Git, repository: string, chunks: Member['chunks']): Promise<void> {
  await feed(git.spawn(repository, ['index-pack', '--stdin']), chunks);
}
