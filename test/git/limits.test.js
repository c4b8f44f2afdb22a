import { randomBytes } from 'node:crypto';
import t from 'tap';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const server = await startServer(t, {
  BERTH_LIMIT_PUSH: '1MB',
  BERTH_LIMIT_FILES: '20',
  BERTH_LIMIT_DEPTH: '3',
  BERTH_LIMIT_SITE: '2MB',
  BERTH_LIMIT_REPOSITORY: '2MB',
  BERTH_LIMIT_RULES: '5',
  BERTH_LIMIT_REFS: '3',
});
const user = await createUser(server, 'alice');
const numbered = (count) => Object.fromEntries(Array.from({ length: count }, (_, index) => [`f${index}`, `${index}`]));
const rules = (count) => ({ _redirects: '/a /b\n'.repeat(count) });
let sites = 0;

/** Declares a test that the files `within` deploy, while adding `beyond` is refused with `message` and changes nothing. */
function testLimit(title, within, beyond, message) {
  t.test(title, async (t) => {
    const name = `limit-${++sites}`;
    const site = await user.site(name, { 'index.html': 'kept', ...within });
    const { status, stderr } = await site.deploy({ ...beyond, 'index.html': 'lost' });
    t.not(status, 0);
    t.match(stderr, message);
    t.equal(await server.text(name), 'kept');
  });
}

testLimit(
  'a site with too many files is refused',
  numbered(19),
  numbered(20),
  /more than 20 files[\s\S]*BERTH_LIMIT_FILES/,
);
testLimit(
  'folders that are nested too deeply are refused',
  { 'a/b/c/f': 'x' },
  { 'a/b/c/d/f': 'x' },
  /more than 3 deep/,
);
testLimit(
  'a push that is too large is refused',
  { a: randomBytes(990_000) },
  { b: randomBytes(5e6) },
  /larger than 1 MB[\s\S]*BERTH_LIMIT_PUSH/,
);
testLimit(
  'a site that is too large is refused',
  { a: Buffer.alloc(2e6 - 4) },
  { b: 'x' },
  /more than 2 MB[\s\S]*BERTH_LIMIT_SITE/,
);
testLimit(
  'too many redirect rules are refused',
  rules(5),
  rules(6),
  /_redirects has more than 5 rules, which is the limit/,
);
testLimit(
  'invalid lines count towards the limit on rules',
  { _headers: 'x\n'.repeat(5) },
  { _headers: 'x\n'.repeat(1e5) },
  /counting 6 bad lines/,
);
testLimit(
  'a Basic-Auth header rule is refused, because it would not be enforced',
  {},
  { _headers: '/*\n  Basic-Auth: a:b\n' },
  /would be public/,
);

testLimit(
  'a Role condition is refused, because it would not be enforced',
  { _redirects: '/a role=:r /b/:r' },
  { _redirects: '/a/* /a/:splat 200! Role=admin' },
  /would be public/,
);

t.test('a push that makes the history too large is refused', async (t) => {
  const site = await user.site('history', { 'index.html': 'x', a: randomBytes(900_000) });
  await must(site.deploy({ a: randomBytes(900_000) }));
  t.match(await site.deploy({ a: randomBytes(900_000) }), { status: 1, stderr: /history past 2 MB/ });
});

t.test('a push with too many refs is refused', async (t) => {
  const site = await user.repository('refs', { 'index.html': 'x' });
  const refs = (...names) => names.map((name) => `HEAD:refs/heads/${name}`);
  t.match(await site.push(...refs('a', 'b', 'c', 'd')), { status: 1, stderr: /more than 3 refs/ });
  t.equal((await site.push(...refs('a', 'b', 'c'))).status, 0);
});
