import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import packets from 'dns-packet';
import t from 'tap';
import { DOMAIN, offered, startPublicServer } from '../support/ca.js';
import { addDomain, askOverUdp } from '../support/dns.js';
import { noExtraItems } from '../support/patterns.js';
import { must, scratch, until } from '../support/run.js';
import { createAdmin } from '../support/user.js';

const WILDCARD = `*.${DOMAIN}`;
const ZONE = `_acme-challenge.${DOMAIN}`;

t.test('with _acme-challenge delegated to the server, one certificate covers every name', async (t) => {
  const { server, dns, ca, curl, stored } = await startPublicServer(t, {
    prepare({ dns, port }) {
      dns.delegated[ZONE] = () => port('dns');
      return { BERTH_ACME_DNS_PORT: '0', BERTH_LIMIT_ORDERS: '1' };
    },
  });
  const user = await createAdmin(server);
  await stored(WILDCARD);
  const { output } = await user.site('blog', { 'index.html': 'blog' });
  t.notMatch(output, 'certificate');
  t.match(await curl(`blog.${DOMAIN}`), { status: 0, stdout: 'blog' });
  t.match(await curl(DOMAIN, '/healthz'), { status: 0 });

  const names = Array.from({ length: 60 }, (_, n) => `create site-${n}\n`);
  await must(user.ssh('', { input: names.join('') }));
  t.match(await curl(`site-59.${DOMAIN}`), { status: 0, stdout: /nothing deployed/ });
  t.match((await user.json('show site-59')).certificate, { name: WILDCARD, state: 'valid' });

  await addDomain(user, dns, 'blog', 'blog.example.test');
  await stored('blog.example.test');
  t.match(await curl('blog.example.test'), { status: 0, stdout: 'blog' });
  await addDomain(user, dns, 'blog', 'more.example.test');
  t.match(await stored('more.example.test', 'error is not null'), { error: /1 certificates ordered.*limit/ });
  t.same(
    ca.orders.map(({ names }) => names),
    [`${WILDCARD},${DOMAIN}`, 'blog.example.test'],
  );

  await t.test('the DNS responder answers for that name only, over UDP and TCP', async (t) => {
    const query = (type, name) => ({ type: 'query', id: 7, questions: [{ type, name }] });
    const ask = async (type, name) =>
      packets.decode(await askOverUdp(server.ports.dns, packets.encode(query(type, name))));
    const mixed = '_ACME-challenge.bErth.test';
    t.match(await ask('NS', mixed), noExtraItems({ id: 7, flag_aa: true, answers: [{ name: mixed, data: DOMAIN }] }));
    t.match(await ask('TXT', ZONE), noExtraItems({ rcode: 'NOERROR', answers: [], authorities: [{ type: 'SOA' }] }));
    t.match(await ask('A', `x.${ZONE}`), { rcode: 'NXDOMAIN' });
    t.match(await ask('A', 'example.test'), { rcode: 'REFUSED', flag_ra: false });

    const socket = connect(server.ports.dns, '127.0.0.1');
    socket.write(packets.streamEncode(query('SOA', ZONE)));
    t.match(packets.streamDecode((await once(socket, 'data'))[0]), noExtraItems({ answers: [{ type: 'SOA' }] }));
    socket.write(Buffer.from([0, 3, 1, 2, 3]));
    await once(socket, 'close');
    t.same(server.errors(), []);
  });
});

t.test('a DNS hook sets the records, and a short-lived certificate is renewed on an idle server', async (t) => {
  const folder = scratch();
  const [hook, calls, failureFlag] = ['hook', 'calls', 'failureFlag'].map((name) => join(folder, name));
  const script = `[ ! -s ${failureFlag} ] || { echo "token $PROVIDER_TOKEN" >&2; exit 3; }\necho "$* $PROVIDER_TOKEN$BERTH_SECRET" >>${calls}`;
  writeFileSync(hook, `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  writeFileSync(calls, '');
  writeFileSync(failureFlag, 'yes');
  const lines = () => readFileSync(calls, 'utf8').split('\n').filter(Boolean);
  const present = () => {
    const words = lines().map((line) => line.split(' '));
    return words
      .filter(([, , value]) => words.findLast((each) => each[2] === value)[0] === 'present')
      .map(([, , value]) => value);
  };

  const { server, ca, curl, stored } = await startPublicServer(t, {
    lifetime: 10,
    prepare({ dns }) {
      Object.defineProperty(dns.records, `TXT ${ZONE}`, { get: present });
      return { BERTH_ACME_DNS_HOOK: hook, PROVIDER_TOKEN: 'hush', BERTH_SECRET: 'ab'.repeat(32) };
    },
  });
  const user = await createAdmin(server);
  t.match(await stored(WILDCARD, 'error is not null'), { error: "The operator's DNS hook ended with status 3." });
  t.notMatch(server.running.stderr(), 'hush');

  writeFileSync(failureFlag, '');
  await must(user.ssh('admin certificates retry'));
  const first = await stored(WILDCARD);
  t.equal(ca.orders.length, 1, 'the order that the hook interrupted is resumed');
  t.match(
    lines().slice(0, 4),
    noExtraItems(
      ['present', 'present', 'cleanup', 'cleanup'].map(
        (action) => new RegExp(`^${action} ${ZONE}\\. [\\w-]{43} hush$`),
      ),
    ),
  );
  t.ok(Math.abs(first.expires_at - first.renew_at - 5000) <= 1000, 'it is renewed halfway through its lifetime');

  await until(async () => (await stored(WILDCARD)).chain !== first.chain);
  await until(async () => {
    const { names, raw } = await offered(server, DOMAIN);
    return names.includes('*') && !first.chain.replaceAll('\n', '').includes(raw.toString('base64'));
  });
  t.ok(await until(async () => (await curl(DOMAIN, '/healthz')).status === 0));
});
