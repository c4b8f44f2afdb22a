import { spawnSync } from 'node:child_process';
import fc from 'fast-check';
import t from 'tap';
import { createGit } from '#src/storage/git/git.js';
import { listFiles } from '#src/storage/git/list-files.js';
import { madeOf } from '../support/property.js';
import { scratch } from '../support/run.js';

const awkwardName = madeOf('a', ',', '\n', '\t', ' ', '"', '\\', ']', '}', 'é');

t.test('listFiles returns names with quotes, tabs and line breaks unchanged', async (t) => {
  const cwd = scratch();
  const git = (args, input) => `${spawnSync('git', args, { cwd, input }).stdout}`.trim();
  git(['init', '--bare']);
  const oid = git(['hash-object', '-w', '--stdin'], 'four');
  const names = [...new Set(fc.sample(awkwardName, { seed: 1, numRuns: 300 }))].filter(Boolean);
  const tree = git(['mktree', '-z'], names.map((name) => `100644 blob ${oid}\t${name}\0`).join(''));
  const listed = await listFiles(await createGit(), cwd, tree);
  t.strictSame(listed.map(({ path, size }) => `${size} ${path}`).sort(), names.map((name) => `4 ${name}`).sort());
});
