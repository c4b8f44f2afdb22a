import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { findFolderCycles, findPrivateImports, findUpwardImports } from '../support/layers.js';
import { ROOT } from '../support/run.js';

const SOURCE = join(ROOT, 'src');

/** The groups from the top down, as the table in the architecture page lists them. */
const groups = [...readFileSync(join(ROOT, 'docs/architecture.md'), 'utf8').matchAll(/^\| `(\w+)\/` \|/gm)].map(
  ([, group]) => group,
);
const files = readdirSync(SOURCE, { recursive: true }).filter((path) => path.endsWith('.ts'));
const read = (file) => readFileSync(join(SOURCE, file), 'utf8');
const imports = files.flatMap((from) =>
  [...read(from).matchAll(/(?:from |import |import\()'(\.[^']+)\.js'/g)].map(([, path]) => ({
    from,
    to: join(dirname(from), `${path}.ts`),
  })),
);

t.test('the architecture page lists every group in src', async (t) => {
  t.strictSame(groups.toSorted(), readdirSync(SOURCE).sort());
});

t.test('a group imports only the groups below it', async (t) => {
  const upward = { from: 'lib/a.ts', to: 'core/b.ts' };
  t.strictSame(findUpwardImports(imports, groups), []);
  t.strictSame(findUpwardImports([upward], groups), [upward], 'the check finds an upward import');
});

t.test('no folders import each other, directly or through others', async (t) => {
  const ring = [
    { from: 'core/a/deep/one.ts', to: 'core/b/two.ts' },
    { from: 'core/b/three.ts', to: 'core/four.ts' },
    { from: 'core/five.ts', to: 'core/a/six.ts' },
  ];
  t.strictSame(findFolderCycles(imports), []);
  t.strictSame(findFolderCycles(ring), [['core/a', 'core/b', 'core/*', 'core/a']], 'the check finds a cycle');
});

t.test('other groups use machines only through the files at its top', async (t) => {
  const past = { from: 'deploy/a.ts', to: 'machines/drivers/qemu.ts' };
  t.strictSame(findPrivateImports(imports, 'machines'), []);
  t.strictSame(findPrivateImports([past], 'machines'), [past], 'the check finds an import from a subfolder');
});

t.test('each exported type name is declared once', async (t) => {
  const names = files.flatMap((file) => [...read(file).matchAll(/^export (?:interface|type|class) (\w+)/gm)]);
  const sorted = names.map(([, name]) => name).sort();
  t.strictSame(
    sorted.filter((name, index) => name === sorted[index + 1]),
    [],
  );
});
