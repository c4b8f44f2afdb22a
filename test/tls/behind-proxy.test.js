import t from 'tap';
import { DOMAIN } from '../support/ca.js';
import { startServer } from '../support/server.js';
import { createAdmin } from '../support/user.js';

t.test('behind a TLS proxy, X-Forwarded headers are trusted only from that proxy', async (t) => {
  const server = await startServer(t, {
    BERTH_DOMAIN: DOMAIN,
    BERTH_TLS: 'proxy',
    BERTH_TRUSTED_PROXIES: '127.0.0.2',
    BERTH_PUBLIC_SSH_PORT: '22',
  });
  const user = await createAdmin(server);
  await user.site('blog', { 'index.html': 'blog' });
  t.match(await user.json('show blog'), {
    url: /^https:\/\/blog.berth.test$/,
    remote: 'ssh://berth.test/blog',
    certificate: { source: 'proxy' },
  });

  const headers = { 'x-forwarded-proto': 'https', 'x-forwarded-for': '192.0.2.1, 198.51.100.7' };
  const from = (localAddress, name, path) => server.get(name, path, { secure: false, localAddress, headers });
  t.match(await from('127.0.0.2', 'blog'), { status: 200, text: 'blog' });
  t.match(await from('127.0.0.1', 'blog'), { status: 308, headers: { location: /^https:\/\/blog.berth.test\/$/ } });

  const [code] = /\w{4}-\w{4}$/m.exec((await from('127.0.0.2', '', '/login')).text);
  t.match(await user.ssh(`login ${code}`), {
    status: 2,
    stderr: /signs in an unknown program at 198.51.100.7 as operator.*--yes/s,
  });
  t.match(await user.json(`login ${code} --yes`), { handle: 'operator', address: '198.51.100.7' });
});
