import { join } from 'node:path';
import t from 'tap';
import { DOMAIN, startCa } from '../../support/ca.js';
import { startDns } from '../../support/dns.js';
import { noExtraItems } from '../../support/patterns.js';
import { must, run, scratch, until } from '../../support/run.js';
import { startServer } from '../../support/server.js';
import { ownAddress, startDatabase } from '../../support/servers.js';
import { createUser } from '../../support/user.js';

t.test('two servers order a certificate once, each answers its challenge, and both serve it', async (t) => {
  const dns = await startDns(t, { [`A ${DOMAIN}`]: ['127.0.0.1'], [`A *.${DOMAIN}`]: ['127.0.0.1'] });
  const [ca, database, peers] = [await startCa(t, dns), await startDatabase(t), ownAddress()];
  const servers = [];
  // The CA requests each challenge three times, from alternate servers, and needs every answer.
  let challengeRequests = 0;
  ca.httpPort = async () => (await until(() => servers.length === 2 && servers))[challengeRequests++ % 2].ports.http;
  const shared = {
    ...{ ...ca.settings, BERTH_DOMAIN: DOMAIN, BERTH_DNS_SERVERS: dns.address, BERTH_SIGNUP: 'open' },
    ...{ BERTH_STORAGE: join(scratch(), 'storage'), BERTH_SECRET: '0'.repeat(64) },
  };
  for (const [index, role] of ['main', 'front'].entries()) {
    const own = { BERTH_DATABASE_URL: (await database.link()).url, BERTH_PEER_ADDRESS: `${peers}:${7401 + index}` };
    servers.push(await startServer(t, { ...shared, ...own, BERTH_ROLE: role }));
  }
  await until(async () => (await database.sql('select from certificates where chain is not null')).length === 1);
  // After a restart, both servers load the existing ACME account. With no email address, neither needs to update it.
  for (const server of servers) await server.stop().then(() => server.start());

  const [host, before] = [`blog.${DOMAIN}`, challengeRequests];
  // Both servers get a visit while the CA is still processing the order, which only one of them has placed.
  let [placed, visited] = [false, false];
  ca.faults.add(async ({ path }) => {
    placed ||= path === '/order-plz';
    if (placed) await until(() => visited);
  });
  await must((await createUser(servers[1], 'alice')).ssh('create blog'));
  await until(() => placed);
  const visits = servers.map(({ ports }) => {
    const target = `${host}:${ports.https}`;
    return run('curl', ['-sS', '--cacert', ca.root, '--resolve', `${target}:127.0.0.1`, `https://${target}`]);
  });
  visited = true;
  t.match(await Promise.all(visits), noExtraItems([{ status: 0 }, { status: 0 }]), 'curl trusts both');
  t.ok(challengeRequests - before >= 2);
  t.same([ca.ordersFor(host).length, ca.accounts.size], [1, 1]);
});
