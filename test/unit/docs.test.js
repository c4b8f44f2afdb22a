import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { ROOT, run } from '../support/run.js';

const pages = ['README.md', ...readdirSync(join(ROOT, 'docs')).map((name) => `docs/${name}`)].filter((page) =>
  page.endsWith('.md'),
);
const linksIn = (page) =>
  [...readFileSync(join(ROOT, page), 'utf8').matchAll(/\]\((?!https?:|#)([^)#]+)/g)].map(([, to]) =>
    join(dirname(page), to),
  );

t.test('the generated reference matches the source', async (t) => {
  t.match(await run(process.execPath, [join(ROOT, 'scripts/docs.js'), '--check']), { status: 0, stderr: /^$/ });
});

t.test('links lead somewhere, and the README leads to every page', async (t) => {
  t.same(
    pages.flatMap(linksIn).filter((to) => !existsSync(join(ROOT, to))),
    [],
  );
  t.same(
    pages.slice(1).filter((page) => !linksIn('README.md').includes(page)),
    [],
  );
});

t.test('every test that the security page cites exists', async (t) => {
  const page = readFileSync(join(ROOT, 'docs/security.md'), 'utf8');
  const cited = [...page.matchAll(/`(test\/\S+)`: ((?:"[^"]+"(?:, )?)+)/g)].flatMap(([, file, titles]) =>
    JSON.parse(`[${titles}]`).map((title) => ({ file, title })),
  );
  const isThere = ({ file, title }) =>
    [`'${title}',`, `"${title}",`].some((call) => readFileSync(join(ROOT, file), 'utf8').includes(call));
  t.equal(cited.length, page.match(/"/g).length / 2, 'and every title in quotes follows its file');
  t.same(
    cited.filter((each) => !isThere(each)),
    [],
  );
});
