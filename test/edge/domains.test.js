import t from 'tap';
import { addDomain, startDns } from '../support/dns.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const dns = await startDns(t, { 'A localhost': ['127.0.0.1'] });
const server = await startServer(t, { BERTH_DNS_SERVERS: dns.address, BERTH_LIMIT_DOMAINS: '12' });
const [alice, bob] = await Promise.all(['alice', 'bob'].map((name) => createUser(server, name)));
await alice.site('home', {
  'index.html': 'home',
  'where.txt': 'anywhere',
  'custom.txt': 'custom',
  _redirects: 'https://shop.test/where.txt /custom.txt 200!',
});
await alice.site('docs', { 'index.html': 'docs', 'guide/index.html': 'guide', _redirects: '/old /guide/' });
await alice.site('second', { 'index.html': 'second', 'docs/v2/index.html': 'kept' });
await bob.site('rival', { 'index.html': 'rival' });

const get = (host, path = '/') => server.get('', path, { secure: false, headers: { host } });
const text = async (host, path) => (await get(host, path)).text;
const location = async (host, path) => (await get(host, path)).headers.location?.replace(`:${server.ports.http}`, '');

t.test('a claim prints its records, serves nothing, and blocks nobody', async (t) => {
  await must(bob.ssh('domain add rival shop.test'));
  const printed = await must(alice.ssh('domain add home https://Shop.test./'));
  t.match(printed, /TXT +_berth.shop.test +berth-proof=\w{32} +\(nothing\)\nA +shop.test +127.0.0.1 +\(nothing\)/);
  t.match(printed, /CNAME +www.shop.test +localhost +\(nothing\)/);
  t.equal((await get('shop.test')).status, 404);
  t.match(await alice.ssh('domain verify home'), { status: 1, stdout: /shop.test: unproved/ });

  dns.follow((await alice.json('show home')).domains);
  t.match(
    await alice.json('domain verify home'),
    noExtraItems([{ state: 'live' }, { state: 'live', redirectsTo: /\/\/shop.test:/ }]),
  );
  t.equal(await text('SHOP.test.:80'), 'home');
  t.equal(await location('www.shop.test', '/a?b=1'), 'http://shop.test/a?b=1');
  t.match(await bob.ssh('domain verify rival'), { status: 1 }, "one account's proof is no use to another");
});

t.test('a rule for one host does not leak into the answers for another', async (t) => {
  for (const _ of [1, 2])
    t.same([await text('home.localhost', '/where.txt'), await text('shop.test', '/where.txt')], ['anywhere', 'custom']);
});

t.test('show has what DNS says beside what it should', async (t) => {
  Object.assign(dns.records, { 'AAAA shop.test': ['2001:db8::1'], 'TXT _berth.shop.test': [] });
  dns.broken.add('www.shop.test');
  const shown = await must(alice.ssh('show home'));
  t.match(
    shown,
    /^shop.test: misdirected\n {2}Certificate: not issued. This server's own CA can issue certificates only for localhost/m,
  );
  t.match(shown, /A +shop.test +127.0.0.1 +127.0.0.1 \(right\)\nAAAA +shop.test +\(nothing\) +2001:db8::1\n/);
  t.match(shown, /www.shop.test: live.*CNAME +www.shop.test +localhost +\(DNS did not answer\)/s);
  t.equal(await text('shop.test'), 'home', 'a proof outlasts its record');
  dns.broken.clear();
  dns.records['AAAA shop.test'] = [];
});

t.test('the longest path that matches whole segments wins', async (t) => {
  t.match(await alice.json('domain add docs shop.test/docs/'), noExtraItems([{ path: '/docs', state: 'live' }]));
  await must(alice.ssh('domain add second shop.test/docs/v2'));
  t.same(await Promise.all(['/', '/docs/', '/docs/guide/?a', '/docs/v2/'].map((path) => text('shop.test', path))), [
    'home',
    'docs',
    'guide',
    'second',
  ]);
  t.equal((await get('shop.test', '/docsx/')).status, 404);
  t.same(await Promise.all(['/docs?a=1', '/docs/guide', '/docs/old'].map((path) => location('shop.test', path))), [
    '/docs/?a=1',
    '/docs/guide/',
    '/docs/guide/',
  ]);
  t.equal(await location('docs.localhost', '/guide'), '/guide/');
  await must(alice.ssh('domain add second shop.test/docs/v2 --keep-path'));
  t.equal(await text('shop.test', '/docs/v2/'), 'kept');
  t.match(await alice.ssh('domain add home shop.test/docs'), {
    status: 1,
    stderr: /already points to docs.*domain rm docs shop.test\/docs/s,
  });
  t.match(await bob.ssh('domain add rival shop.test/login'), { stdout: /unproved\n.*would take ALL of its paths/ });
  t.equal((await get('shop.test', '/login/')).status, 404);
});

t.test('a main name keeps the paths of its twin, and its own prefix once', async (t) => {
  await must(
    alice.ssh('', {
      input: 'domain add home www.shop.test --main\ndomain add second shop.test/docs/v2 --main --keep-path\n',
    }),
  );
  t.equal(await location('www.shop.test', '/docs/guide/'), 'http://shop.test/docs/guide/');
  t.equal(await location('second.localhost', '/docs/v2/'), 'http://shop.test/docs/v2/');
  await must(
    alice.ssh('', {
      input: 'domain add home www.shop.test --redirect\ndomain add second shop.test/docs/v2 --keep-path\n',
    }),
  );
});

t.test('each path keeps its own access rules', async (t) => {
  await must(alice.ssh('share private docs'));
  for (const path of ['/docs/', '/docs/guide/', '//docs/', '/docs/v2/../guide/', '/%64ocs/'])
    t.notMatch(await text('shop.test', path), /^(docs|guide)$/, path);
  t.equal(await text('shop.test'), 'home');
  await must(alice.ssh('share public docs'));
});

t.test('an international name is stored as DNS has it, and can be the main name', async (t) => {
  const [added] = await addDomain(alice, dns, 'home', 'bücher.test --main --no-www');
  t.match(added, { host: 'xn--bcher-kva.test', unicodeHost: 'bücher.test', mode: 'main' });
  t.equal(await text('xn--bcher-kva.test'), 'home');
  for (const host of ['home.localhost', 'shop.test', 'www.shop.test'])
    t.equal(await location(host, '/x'), 'http://xn--bcher-kva.test/x', host);
  t.equal(await text('shop.test', '/docs/'), 'docs');
  t.match(await must(alice.ssh('domain ls')), /xn--bcher-kva.test \(bücher.test\) +home +live, the main domain/);

  await must(alice.ssh('share private home'));
  t.equal((await get('home.localhost')).status, 404, 'a private name gives away nothing by a redirect');
  await must(alice.ssh('share public home'));
  t.match(await alice.ssh('domain rm home BÜCHER.test'), { status: 2, stderr: /stops serving/ });
  await must(alice.ssh('domain rm home bücher.test --yes'));
  t.same([await text('home.localhost'), (await get('xn--bcher-kva.test')).status], ['home', 404]);
});

t.test('a claim is proved in the background, and follows its site through a rename', async (t) => {
  dns.follow(await alice.json('domain add second www.later.test'));
  await server.sql("update domains set check_at = now(), mode = mode where host like '%later.test'");
  await until(async () => (await text('www.later.test')) === 'second' && (await location('later.test')));
  await must(alice.ssh('rename second third'));
  t.equal(await location('later.test'), 'http://www.later.test/');
  t.equal(await text('www.later.test'), 'second');
  await must(alice.ssh('rm third --yes'));
  t.equal((await get('www.later.test')).status, 404);
});

t.test('a host changes hands once only the new owner has a proof there', async (t) => {
  const proofOf = async (user, name) => (await user.json(`show ${name}`)).domains[0].records[0].wanted[0];
  const [hers, his] = [await proofOf(alice, 'home'), await proofOf(bob, 'rival')];
  dns.records['TXT _berth.shop.test'] = [hers, `"${his}"`];
  t.match(await bob.ssh('domain verify rival'), { status: 1, stdout: /Another account has this host/ });
  t.equal(await text('shop.test'), 'home');

  dns.records['TXT _berth.shop.test'] = [his];
  await must(bob.ssh('domain verify rival'));
  t.same([await text('shop.test'), (await get('shop.test', '/docs/')).status], ['rival', 404]);
  t.match(await alice.json('domain ls docs'), noExtraItems([{ state: 'unproved' }]));
  t.match(await must(alice.ssh('audit')), /domain lost +ok +shop.test/);
});

t.test('what cannot be a domain is refused, and so is one too many', async (t) => {
  const bad = [
    '*.shop.test',
    'co.uk',
    '127.0.0.1',
    'a.localhost',
    'a.test:80',
    'a_b.test',
    'a.test/../b',
    'a.test/_berth',
    "'a.test?x'",
  ];
  const { stderr } = await bob.ssh('', { input: bad.map((each) => `domain add rival ${each}\n`).join('') });
  t.equal(stderr.match(/^'.*' (is|has) /gm).length, bad.length);
  const many = Array.from({ length: 10 }, (_, n) => `domain add rival n${n}.many.test\n`);
  t.match(await bob.ssh('', { input: many.join('') }), { status: 1, stderr: /can have 12 domains/ });
  t.equal((await bob.json('domain ls')).length, 12);
  t.same(server.errors(), []);
});
