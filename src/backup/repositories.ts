/* A repository is backed up as its refs, and then one pack of what they and its releases need. */
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Git } from '../git/git.js';
import { ifPresent } from '../lib/files.js';
import { finished, outputOf } from '../lib/process.js';
import type { Member } from './container.js';

export interface Refs {
  head: string;
  /** Lines of an object's id and a ref's name. */
  refs: string;
  shallow: string;
}

export async function readRefs(git: Git, repository: string): Promise<Refs> {
  return {
    refs: await git.run(repository, ['for-each-ref', '--format=%(objectname) %(refname)']),
    head: await readFile(join(repository, 'HEAD'), 'utf8'),
    shallow: (await ifPresent(readFile(join(repository, 'shallow'), 'utf8'))) ?? '',
  };
}

/** A forced push can leave a release's commit with no ref, so those of `commits` that are still there go in too. */
export async function* packOf(git: Git, repository: string, { refs }: Refs, commits: string[]): AsyncGenerator<Buffer> {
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
  const child = git.spawn(repository, ['index-pack', '--stdin']);
  child.stdout.resume();
  await Promise.all([finished(child), pipeline(chunks, child.stdin)]);
}
