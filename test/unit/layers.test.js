import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { ROOT } from '../support/run.js';

const SOURCE = join(ROOT, 'src');
const rows = readFileSync(join(ROOT, 'docs/architecture.md'), 'utf8')
  .split('\n\n')
  .find((part) => part.startsWith('| Layer'));
/** From the top down, as the page lists them. */
const layers = rows
  .split('\n')
  .slice(2)
  .map((row) => row.split('|')[2].match(/(?<=`)[\w-]+(?=`)/g));
const folderOf = (path) => path.split('/')[0].replace(/\.[jt]s$/, '');
const depthOf = (path) => layers.findIndex((layer) => layer.includes(folderOf(path)));

t.test('the architecture page names every folder, once', async (t) => {
  t.same(layers.flat().sort(), readdirSync(SOURCE).map(folderOf).sort());
});

t.test('imports point down', async (t) => {
  const files = readdirSync(SOURCE, { recursive: true }).filter((path) => path.endsWith('.ts'));
  const imports = files.flatMap((file) =>
    [...readFileSync(join(SOURCE, file), 'utf8').matchAll(/(?:from |import\(|require\()'(\.[^']+)'/g)].map(([, to]) => [
      file,
      join(dirname(file), to),
    ]),
  );
  t.ok(imports.length > files.length);
  t.same(
    imports.filter(([from, to]) => depthOf(to) < depthOf(from)),
    [],
  );
});
