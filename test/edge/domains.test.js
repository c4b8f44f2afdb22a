import t from 'tap';
import { addDomain, startDns } from '../support/dns.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const dns = await startDns(t, { 'A localhost': ['127.0.0.1'] });
const server = await startServer(t, { BERTH_DNS_SERVERS: dns.address, BERTH_LIMIT_DOMAINS: '12' });
const get = (host, path = '/') => server.get('', path, { secure: false, headers: { host } });
const text = async (host, path) => (await get(host, path)).text;
const location = async (host, path) => (await get(host, path)).headers.location?.replace(`:${server.ports.http}`, '');

/** Creates an account with one site. The account's handle, the site's name and its front page are all `name`. */
async function createOwner(name, files) {
  const user = await createUser(server, name);
  await user.site(name, { 'index.html': name, ...files });
  return user;
}

/** Does the same, and gives the site the verified domains NAME.test and www.NAME.test. */
async function createOwnerWithDomain(name, files) {
  const user = await createOwner(name, files);
  dns.follow(await user.json(`domain add ${name} ${name}.test`));
  await must(user.ssh(`domain verify ${name}`));
  return user;
}

const bob = await createOwner('rival');

t.test('an unverified domain shows its DNS records, serves nothing, and does not block another account', async (t) => {
  const alice = await createOwner('home');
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
  t.match(await bob.ssh('domain verify rival shop.test'), { status: 1 }, "one account's proof is no use to another");
});

t.test('a redirect rule for one host does not affect the responses for another', async (t) => {
  await createOwnerWithDomain('ruled', {
    'where.txt': 'anywhere',
    'custom.txt': 'custom',
    _redirects: 'https://ruled.test/where.txt /custom.txt 200!',
  });
  // The second round is answered from the cache.
  for (const _ of [1, 2])
    t.same(
      [await text('ruled.localhost', '/where.txt'), await text('ruled.test', '/where.txt')],
      ['anywhere', 'custom'],
    );
});

t.test('show lists the actual DNS records beside the required ones', async (t) => {
  const alice = await createOwnerWithDomain('shown');
  Object.assign(dns.records, { 'AAAA shown.test': ['2001:db8::1'], 'TXT _berth.shown.test': [] });
  dns.broken.add('www.shown.test');
  const output = await must(alice.ssh('show shown'));
  t.match(
    output,
    /^shown.test: misdirected\n {2}Certificate: not issued. This server's own CA can issue certificates only for localhost/m,
  );
  t.match(output, /A +shown.test +127.0.0.1 +127.0.0.1 \(right\)\nAAAA +shown.test +\(nothing\) +2001:db8::1\n/);
  t.match(output, /www.shown.test: live.*CNAME +www.shown.test +localhost +\(DNS did not answer\)/s);
  t.equal(await text('shown.test'), 'shown', 'a domain stays verified after its TXT record is removed');
});

t.test('several sites share one domain, each under its own path', async (t) => {
  const alice = await createOwnerWithDomain('portal');
  await alice.site('docs', { 'index.html': 'docs', 'guide/index.html': 'guide', _redirects: '/old /guide/' });
  await alice.site('second', { 'index.html': 'second', 'docs/v2/index.html': 'kept' });

  await t.test('the longest path that matches whole segments wins', async (t) => {
    t.match(await alice.json('domain add docs portal.test/docs/'), noExtraItems([{ path: '/docs', state: 'live' }]));
    await must(alice.ssh('domain add second portal.test/docs/v2'));
    t.same(await Promise.all(['/', '/docs/', '/docs/guide/?a', '/docs/v2/'].map((path) => text('portal.test', path))), [
      'portal',
      'docs',
      'guide',
      'second',
    ]);
    t.equal((await get('portal.test', '/docsx/')).status, 404);
    t.same(await Promise.all(['/docs?a=1', '/docs/guide', '/docs/old'].map((path) => location('portal.test', path))), [
      '/docs/?a=1',
      '/docs/guide/',
      '/docs/guide/',
    ]);
    t.equal(await location('docs.localhost', '/guide'), '/guide/');
    await must(alice.ssh('domain add second portal.test/docs/v2 --keep-path'));
    t.equal(await text('portal.test', '/docs/v2/'), 'kept');
    t.match(await alice.ssh('domain add portal portal.test/docs'), {
      status: 1,
      stderr: /already points to docs.*domain rm docs portal.test\/docs/s,
    });
    t.match(await bob.ssh('domain add rival portal.test/login'), { stdout: /unproved\n.*would take ALL of its paths/ });
    t.equal((await get('portal.test', '/login/')).status, 404);
  });

  await t.test("redirects to a main domain keep other sites' paths, and add a prefix only once", async (t) => {
    await must(
      alice.ssh('', {
        input: 'domain add portal www.portal.test --main\ndomain add second portal.test/docs/v2 --main --keep-path\n',
      }),
    );
    t.equal(await location('www.portal.test', '/docs/guide/'), 'http://portal.test/docs/guide/');
    t.equal(await location('second.localhost', '/docs/v2/'), 'http://portal.test/docs/v2/');
    await must(
      alice.ssh('', {
        input: 'domain add portal www.portal.test --redirect\ndomain add second portal.test/docs/v2 --keep-path\n',
      }),
    );
  });

  await t.test('each path has the access rules of its own site', async (t) => {
    await must(alice.ssh('share private docs'));
    for (const path of ['/docs/', '/docs/guide/', '//docs/', '/docs/v2/../guide/', '/%64ocs/'])
      t.notMatch(await text('portal.test', path), /^(docs|guide)$/, path);
    t.equal(await text('portal.test'), 'portal');
    await must(alice.ssh('share public docs'));
  });

  await t.test('an internationalized domain is stored as Punycode, and can be the main domain', async (t) => {
    const [added] = await addDomain(alice, dns, 'portal', 'bücher.test --main --no-www');
    t.match(added, { host: 'xn--bcher-kva.test', unicodeHost: 'bücher.test', mode: 'main' });
    t.equal(await text('xn--bcher-kva.test'), 'portal');
    for (const host of ['portal.localhost', 'portal.test', 'www.portal.test'])
      t.equal(await location(host, '/x'), 'http://xn--bcher-kva.test/x', host);
    t.equal(await text('portal.test', '/docs/'), 'docs');
    t.match(await must(alice.ssh('domain ls')), /xn--bcher-kva.test \(bücher.test\) +portal +live, the main domain/);

    await must(alice.ssh('share private portal'));
    t.equal((await get('portal.localhost')).status, 404, 'a private site does not reveal its domain by redirecting');
    await must(alice.ssh('share public portal'));
    t.match(await alice.ssh('domain rm portal BÜCHER.test'), { status: 2, stderr: /stops serving/ });
    await must(alice.ssh('domain rm portal bücher.test --yes'));
    t.same([await text('portal.localhost'), (await get('xn--bcher-kva.test')).status], ['portal', 404]);
  });
});

t.test('a domain is verified in the background, and follows its site through a rename', async (t) => {
  const alice = await createOwner('before');
  dns.follow(await alice.json('domain add before www.later.test'));
  await server.sql("update domains set check_at = now(), mode = mode where host like '%later.test'");
  await until(async () => (await text('www.later.test')) === 'before' && (await location('later.test')));
  await must(alice.ssh('rename before after'));
  t.equal(await location('later.test'), 'http://www.later.test/');
  t.equal(await text('www.later.test'), 'before');
  await must(alice.ssh('rm after --yes'));
  t.equal((await get('www.later.test')).status, 404);
});

t.test('a domain moves to another account once DNS has only the proof of that account', async (t) => {
  const [seller, buyer] = await Promise.all([createOwnerWithDomain('sold'), createOwner('buyer')]);
  await seller.site('manual', { 'index.html': 'manual' });
  await must(seller.ssh('domain add manual sold.test/docs'));
  await must(buyer.ssh('domain add buyer sold.test'));
  const proofOf = async (user, name) => (await user.json(`show ${name}`)).domains[0].records[0].wanted[0];
  const [oldProof, newProof] = [await proofOf(seller, 'sold'), await proofOf(buyer, 'buyer')];
  dns.records['TXT _berth.sold.test'] = [oldProof, `"${newProof}"`];
  t.match(await buyer.ssh('domain verify buyer'), { status: 1, stdout: /Another account has this host/ });
  t.equal(await text('sold.test'), 'sold');

  dns.records['TXT _berth.sold.test'] = [newProof];
  await must(buyer.ssh('domain verify buyer'));
  t.same([await text('sold.test'), (await get('sold.test', '/docs/')).status], ['buyer', 404]);
  t.match(await seller.json('domain ls manual'), noExtraItems([{ state: 'unproved' }]));
  t.match(await must(seller.ssh('audit')), /domain lost +ok +sold.test/);
});

t.test('invalid domains are refused, and so are domains beyond the limit', async (t) => {
  const user = await createOwner('many');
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
  const { stderr } = await user.ssh('', { input: bad.map((each) => `domain add many ${each}\n`).join('') });
  t.equal(stderr.match(/^'.*' (is|has) /gm).length, bad.length);
  const many = Array.from({ length: 13 }, (_, n) => `domain add many n${n}.many.test\n`);
  t.match(await user.ssh('', { input: many.join('') }), { status: 1, stderr: /can have 12 domains/ });
  t.equal((await user.json('domain ls')).length, 12);
  t.same(server.errors(), []);
});
