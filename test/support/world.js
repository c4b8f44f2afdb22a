// A simulated network outside the host. The caller must be root in new network and mount namespaces, which act as the
// host.
import { createServer } from 'node:http';
import { networkInterfaces } from 'node:os';
import { must, run, scratch, start, until, writeFiles } from './run.js';

export const HOST = '10.99.0.1';
export const WORLD = { allowed: '10.99.0.2', private: '10.98.0.2', internet: '203.0.113.2' };

/**
 * A script to run in a machine. It prints 'installed' if apt can resolve the simulated repository and install from it.
 */
export const INSTALL = `rm -f /etc/apt/sources.list.d/*; echo 'deb [trusted=yes] http://name.test/ ./' >/etc/apt/sources.list
  apt-get -qq update && apt-get -qq install greeting >/dev/null && cat /usr/share/greeting`;

export const sh = (script, options) => must(run('sh', ['-ec', script], options));

const OUTSIDE_SERVERS = `
  require('http').createServer((q, r) => require('fs').readFile('.' + q.url, (error, body) => r.writeHead(error ? 404 : 200).end(body))).listen(80, '0.0.0.0');
  const dns = require('dgram').createSocket({ type: 'udp4', reuseAddr: true }, (query, from) => {
    const question = query.subarray(12, query.indexOf(0, 12) + 5);
    const answer = question.at(-3) === 1 ? [192, 12, 0, 1, 0, 1, 0, 0, 0, 9, 0, 4, ...'${WORLD.internet}'.split('.')] : [];
    dns.send(Buffer.from([query[0], query[1], 129, 128, 0, 1, 0, answer.length ? 1 : 0, 0, 0, 0, 0, ...question, ...answer]), from.port, from.address);
  }).bind(53, () => console.log('up'));`;

/**
 * Starts the outside network in a second namespace. It has a DNS resolver, and a web server that answers /ping and
 * serves a Debian repository. The host also gets a service on port 9000, which counts its requests in `hostVisits`.
 */
export async function startWorld(t) {
  if (Object.keys(networkInterfaces()).some((name) => name !== 'lo'))
    throw new Error('This must run in a network namespace of its own.');
  const site = writeFiles(scratch(), {
    ping: 'world',
    'package/DEBIAN/control':
      'Package: greeting\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: a file\n',
    'package/usr/share/greeting': 'installed',
    'resolv.conf': `nameserver ${WORLD.allowed}\n`,
  });
  await sh(
    `chmod -R go=rX .; dpkg-deb --root-owner-group -b package greeting.deb
    { cat package/DEBIAN/control; echo Filename: ./greeting.deb; stat -c 'Size: %s' greeting.deb; echo SHA256: $(sha256sum <greeting.deb | cut -c-64); } >Packages`,
    { cwd: site },
  );
  const outside = start('unshare', ['--net', process.execPath, '-e', OUTSIDE_SERVERS], { cwd: site });
  const world = { pid: outside.child.pid, hostVisits: 0 };
  t.teardown(() => outside.child.kill());
  await until(outside.stdout, outside.stderr);
  await sh(`ip link set lo up; ip link add here type veth peer name there netns ${world.pid}
    ip address add ${HOST}/24 dev here; ip link set here up; ip route add default via ${WORLD.allowed}
    nsenter -t ${world.pid} -n sh -ec 'ip link set lo up; ip link set there up; for a in ${Object.values(WORLD).join(' ')}; do ip address add $a/24 dev there; done'
    mount --bind ${site}/resolv.conf /etc/resolv.conf`);
  const service = createServer((_, response) => response.end(`host ${++world.hostVisits}`)).listen(9000, '0.0.0.0');
  t.teardown(() => service.close());
  return world;
}
