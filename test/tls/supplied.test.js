import { X509Certificate } from 'node:crypto';
import { copyFileSync, readFileSync, renameSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { DOMAIN, makeCertificate, offered } from '../support/ca.js';
import { must, scratch, until, utf16 } from '../support/run.js';
import { ANY_PORTS, berth, startServer } from '../support/server.js';
import { createAdmin } from '../support/user.js';

const NAMES = `DNS:${DOMAIN},DNS:*.${DOMAIN}`;
const serialOf = ({ cert }) => new X509Certificate(readFileSync(cert)).serialNumber;

t.test("an operator's files are served, and followed however they are replaced", async (t) => {
  const pairs = await Promise.all([30, 30, 30, 5].map((days) => makeCertificate(NAMES, days)));
  const live = join(scratch(), 'live');
  symlinkSync(dirname(pairs[0].cert), live);
  const [cert, key] = [join(live, 'cert.pem'), join(live, 'key.pem')];
  const server = await startServer(t, { BERTH_DOMAIN: DOMAIN, BERTH_TLS_CERT: cert, BERTH_TLS_KEY: key });
  const user = await createAdmin(server);
  await user.site('blog', { 'index.html': 'blog' });
  const serving = (serial) => until(async () => (await offered(server, `blog.${DOMAIN}`)).serial === serial);
  const serials = pairs.map(serialOf);
  t.equal((await server.get('blog', '/', { ca: readFileSync(cert) })).text, 'blog');
  t.match(await must(user.ssh('show blog')), /Certificate +valid until .*, from the operator's file/);

  for (const path of Object.values(pairs[1])) utimesSync(path, 1e9, 1e9);
  symlinkSync(dirname(pairs[1].cert), `${live}.new`);
  renameSync(`${live}.new`, live);
  t.ok(await serving(serials[1]), 'a link that is repointed, to older files');

  copyFileSync(pairs[2].cert, `${cert}.new`);
  renameSync(`${cert}.new`, cert);
  await until(() => server.running.stderr().includes('the key is for another certificate'));
  t.equal((await offered(server, DOMAIN)).serial, serials[1], 'half of a pair changes nothing');
  renameSync(pairs[2].key, key);
  t.ok(await serving(serials[2]), 'files that are renamed into place');

  writeFileSync(cert, utf16(readFileSync(pairs[3].cert, 'utf8').replaceAll('\n', '\r\n')));
  writeFileSync(key, `\ufeff${readFileSync(pairs[3].key, 'utf8')}`);
  t.ok(await serving(serials[3]), 'files that are written over, as Windows saves them');
  const findings = JSON.parse((await berth(['doctor', '--json', '--outbound', 'none'], server.env)).stdout);
  t.match(findings.at(-1), { level: 'warning', message: /certificate of \*.berth.test: valid until/, fix: /Replace/ });

  const started = await berth(['serve'], {
    ...server.env,
    BERTH_DATA: join(scratch(), 'data'),
    BERTH_TLS_KEY: pairs[3].cert,
  });
  t.match(started, { status: 1, stderr: /BERTH_TLS_KEY names .*, which has no line like -----BEGIN PRIVATE KEY/ });
});

t.test('behind a TLS proxy, only its word is taken for who is calling and how', async (t) => {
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

t.test('settings that cannot work together are refused', async (t) => {
  const cases = [
    [{ BERTH_TLS: 'proxy' }, /BERTH_TRUSTED_PROXIES/],
    [{ BERTH_TLS: 'acme' }, /Let's Encrypt issues no certificates for localhost/],
    [{ BERTH_TLS_CERT: 'cert.pem' }, /go together/],
    [{ BERTH_ACME_DNS_PORT: '0' }, /requires ACME/],
    [{ BERTH_ACME_URL: 'http://127.0.0.1/dir' }, /must be a URL such as https/],
    [{ BERTH_DNS_SERVERS: '127.0.0.1:0' }, /up to 5 addresses/],
  ];
  for (const [settings, stderr] of cases)
    t.match(await berth(['serve'], { ...ANY_PORTS, BERTH_DATA: scratch(), ...settings }), { status: 2, stderr });
});
