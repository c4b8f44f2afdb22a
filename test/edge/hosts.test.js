import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { join } from 'node:path';
import { connect } from 'node:tls';
import t from 'tap';
import { must, run } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startServer(t);
const user = await createUser(server, 'alice');
await user.site('blog', { 'index.html': 'blog' });

async function certificateFor(servername) {
  const socket = connect({
    host: '127.0.0.1',
    port: server.ports.https,
    servername,
    ca: server.ca,
    rejectUnauthorized: false,
  });
  await once(socket, 'secureConnect');
  const { subjectaltname, serialNumber } = socket.getPeerCertificate();
  socket.destroy();
  return { names: subjectaltname, serialNumber, trusted: socket.authorized };
}

t.test("a site's name gets one certificate, and unknown names get none", async (t) => {
  const long = 'a'.repeat(63);
  await must(user.ssh(`create ${long}`));
  const concurrent = await Promise.all(Array.from({ length: 20 }, () => certificateFor(`${long}.localhost`)));
  t.match(concurrent[0], { names: `DNS:${long}.localhost`, trusted: true });
  t.equal(new Set(concurrent.map(({ serialNumber }) => serialNumber)).size, 1);
  for (const name of ['none.localhost', 'www.blog.localhost', 'example.test']) {
    t.strictSame(await certificateFor(name), { ...(await certificateFor('localhost')), trusted: false }, name);
  }
});

t.test("the local CA is constrained to the server's domain", async (t) => {
  t.ok(new X509Certificate(server.ca).ca);
  const text = await must(
    run('openssl', ['x509', '-noout', '-ext', 'nameConstraints', '-in', join(server.data, 'ca.pem')]),
  );
  t.match(text, /critical\s+Permitted:\s+DNS:localhost\s+Excluded:\s+IP:0.0.0.0\/0.0.0.0\s+IP:0:0/);
});

t.test('the Host header may have capitals, a trailing dot or no port', async (t) => {
  for (const host of ['BLOG.Localhost:1', 'blog.localhost.', 'blog.localhost']) {
    t.equal((await server.get('blog', '/', { headers: { host } })).text, 'blog', host);
  }
});

t.test('an unknown or empty site gets a page that says what to do, with the host name escaped', async (t) => {
  const ask = (host, accept) => server.get('', '/', { secure: false, headers: { host, accept } });
  t.match(await ask('none.localhost', '*/*'), {
    status: 404,
    text: /^There is no site named none\n[\s\S]*git push ssh:\/\/localhost:\d+\/none HEAD/,
  });
  await must(user.ssh('create soon'));
  t.match(await ask('soon.localhost', 'text/html'), { status: 404, text: '<h1>soon has nothing deployed yet</h1>' });
  t.notMatch((await ask('<script>.localhost', 'text/html')).text, '<script>');
});

t.test('the bare domain answers health checks, also by address', async (t) => {
  for (const host of ['localhost', '127.0.0.1:1', '[::1]:1']) {
    t.equal((await server.get('', '/healthz', { secure: false, headers: { host } })).status, 200, host);
  }
  t.match(JSON.parse(await server.text('', '/nothing')), { error: { code: 'not_found', requestId: String } });
});

t.test('on a domain other than localhost, sign-up needs an invitation and HTTP redirects to HTTPS', async (t) => {
  const other = await startServer(t, { BERTH_DOMAIN: 'berth.test' });
  t.equal((await (await createUser(other, 'stranger')).ssh('ls')).status, 255);
  await (await createAdmin(other)).site('blog', { 'index.html': 'secure' });
  t.equal(await other.text('blog', '/?a=1'), 'secure');
  const { status, headers } = await other.get('blog', '/?a=1', { secure: false });
  t.same([status, headers.location], [308, `https://blog.berth.test:${other.ports.https}/?a=1`]);
  t.equal((await other.get('', '/healthz', { secure: false })).status, 200);
});
