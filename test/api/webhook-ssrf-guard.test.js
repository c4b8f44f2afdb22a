import { once } from 'node:events';
import { createServer } from 'node:http';
import fc from 'fast-check';
import t from 'tap';
import { parseNetwork } from '#src/lib/net/ip-addresses.js';
import { mayConnect } from '#src/lib/net/ssrf-guard.js';
import { createTenantDispatcher } from '#src/lib/net/tenant-dispatcher.js';
import { property } from '../support/property.js';

/** Only asks the policy. Nothing is sent to these addresses. */
const isAllowed = (address, { outbound = true, allowed = [], own = [] } = {}) =>
  mayConnect(address, { outbound, allowed: allowed.map(parseNetwork), own });

t.test('the policy allows public addresses and those that the operator lists, and nothing else', async (t) => {
  const allowedOf = (addresses, policy) => addresses.split(/\s+/).filter((address) => isAllowed(address, policy));
  const blocked = `0.0.0.0 127.0.0.1 127.9.9.9 10.0.0.1 100.64.0.1 169.254.169.254 172.16.0.1 192.168.0.1 168.63.129.16
    224.0.0.1 :: ::1 fe80::1 fec0::1 fd00:ec2::254 ff02::1 100::1 2001:db8::1 2001:0:4136:e378::1 ::8.8.8.8
    ::ffff:127.0.0.1 0:0:0:0:0:FFFF:A9FE:A9FE ::ffff:0:8.8.8.8 64:ff9b::10.0.0.1 64:ff9b:1::8.8.8.8 2002:7f00:1::
    2600::5efe:10.0.0.1 2600::200:5efe:a00:1 2600::1%eth0 localhost 127.1 0x7f000001 [::1] 8.8.8.8/32`;
  t.same(allowedOf(blocked), []);
  const publicAddresses =
    '8.8.8.8 172.32.0.0 2606:4700::1111 2001:200::1 ::ffff:8.8.8.8 64:ff9b::8.8.8.8 2002:808:808::1';
  t.same(allowedOf(publicAddresses), publicAddresses.split(' '));
  t.same(allowedOf(publicAddresses, { outbound: false }), [], 'outbound traffic is off');
  t.same(allowedOf(`${publicAddresses} 10.1.2.3 fd00::1`, { outbound: false, allowed: ['10.1.0.0/16', 'fd00::/8'] }), [
    '10.1.2.3',
    'fd00::1',
  ]);

  const own = ['8.8.8.8', '2606:4700::1111'];
  const host = '8.8.8.8 ::ffff:808:808 2606:4700:0::1111 127.0.0.2 0.0.0.0 ::1 ::';
  t.same(allowedOf(`${host} 64:ff9b::8.8.8.8 2002:808:808::1`, { own }), [], "the host's own addresses are refused");
  t.same(allowedOf(host, { own, allowed: ['0.0.0.0/0', '::/0'] }), [], 'an allowed range does not include them');
  t.same(allowedOf(host, { own, allowed: own }), host.split(' ').slice(0, 3), 'they are allowed when listed exactly');
  t.notOk(isAllowed('10.0.0.1', { allowed: ['::/0'] }), 'an IPv6 range allows no IPv4 address');
  t.notOk(
    isAllowed('64:ff9b::10.0.0.1', { allowed: ['10.0.0.1'] }),
    '10.0.0.1 behind a NAT64 gateway is a different host',
  );
});

property(t, 'an IPv4 address gets the same answer when embedded in an IPv6 one', fc.ipV4(), (address) =>
  [`::ffff:${address}`, `64:ff9b::${address}`].every((form) => isAllowed(form) === isAllowed(address)),
);

t.test('the dispatcher checks literal and resolved addresses, and connects to the one it checked', async (t) => {
  let connections = 0;
  const listener = createServer((_, response) => response.writeHead(204).end()).on('connection', () => connections++);
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => listener.close().closeAllConnections());
  const { port } = listener.address();

  const lookUps = [];
  async function lookUp(type, name) {
    lookUps.push(`${type} ${name}`);
    return type === 'A' ? ['127.0.0.1'] : [];
  }
  async function outcome(host, allowed) {
    const dispatcher = createTenantDispatcher({ policy: { outbound: true, allowed }, lookUp });
    t.teardown(() => dispatcher.destroy());
    return dispatcher.request({ origin: `http://${host}:${port}`, path: '/direct', method: 'GET' }).then(
      ({ statusCode }) => statusCode,
      ({ code }) => code,
    );
  }
  for (const host of ['127.0.0.1', '[::ffff:127.0.0.1]', '2130706433', 'hooks.localhost'])
    t.equal(await outcome(host, []), 'address_refused', host);
  t.equal(connections, 0);
  lookUps.length = 0;
  for (const host of ['127.0.0.1', 'hooks.localhost']) t.equal(await outcome(host, [parseNetwork('127.0.0.1')]), 204);
  t.same(
    lookUps,
    ['A hooks.localhost', 'AAAA hooks.localhost'],
    'one look-up serves both the check and the connection',
  );
});
