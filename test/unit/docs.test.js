import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { ROOT, run } from '../support/run.js';

const manual = readdirSync(join(ROOT, 'docs'))
  .filter((name) => name.endsWith('.md'))
  .map((name) => `docs/${name}`);
const pages = ['README.md', 'CONTRIBUTING.md', 'templates/README.md', ...manual];
const read = (path) => readFileSync(join(ROOT, path), 'utf8');

/** Returns a page's links to files in the repository, with the heading that each one names, if any. */
function linksIn(page) {
  return [...read(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)].map(([, path, anchor]) => ({
    page,
    target: path ? join(dirname(page), path) : page,
    anchor,
  }));
}

/** Returns the anchors that GitHub gives to a page's headings. */
function anchorsIn(page) {
  return [...read(page).matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

t.test('the generated reference matches the source', async (t) => {
  t.match(await run(process.execPath, [join(ROOT, 'scripts/docs.js'), '--check']), { status: 0, stderr: /^$/ });
});

t.test('every link leads to a file and a heading that exist', async (t) => {
  const isBroken = ({ target, anchor }) =>
    !existsSync(join(ROOT, target)) || (anchor && !anchorsIn(target).includes(anchor));
  t.strictSame(pages.flatMap(linksIn).filter(isBroken), []);
});

t.test('the README links to every page of the manual', async (t) => {
  const linked = linksIn('README.md').map(({ target }) => target);
  t.strictSame(
    manual.filter((page) => !linked.includes(page)),
    [],
  );
});

t.test('every source file that the architecture page names exists', async (t) => {
  const files = readdirSync(join(ROOT, 'src'), { recursive: true }).map((path) => `/${path}`);
  const named = [...read('docs/architecture.md').matchAll(/`([\w/-]+\.ts)`/g)].map(([, path]) => path);
  t.ok(named.length > 0);
  t.strictSame(
    named.filter((path) => !files.some((file) => file.endsWith(`/${path}`))),
    [],
  );
});

t.test('every test that the security page cites exists', async (t) => {
  const page = read('docs/security.md');
  const cited = [...page.matchAll(/`(test\/\S+)`: ((?:"[^"]+"(?:, )?)+)/g)].flatMap(([, file, titles]) =>
    JSON.parse(`[${titles}]`).map((title) => ({ file, title })),
  );
  const exists = ({ file, title }) =>
    existsSync(join(ROOT, file)) && [`'${title}',`, `"${title}",`].some((call) => read(file).includes(call));
  t.equal(cited.length, page.match(/"/g).length / 2, 'every title in quotes follows its file');
  t.strictSame(
    cited.filter((each) => !exists(each)),
    [],
  );
});
