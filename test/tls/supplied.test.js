import { X509Certificate } from 'node:crypto';
import { copyFileSync, readFileSync, renameSync, symlinkSync, utimesSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { DOMAIN, makeCertificate, offered } from '../support/ca.js';
import { must, scratch, until, utf16 } from '../support/run.js';
import { berth, startServer } from '../support/server.js';
import { createAdmin } from '../support/user.js';

const NAMES = `DNS:${DOMAIN},DNS:*.${DOMAIN}`;
const serialOf = ({ cert }) => new X509Certificate(readFileSync(cert)).serialNumber;

t.test("an operator's certificate files are served, and reloaded however they are replaced", async (t) => {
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
  t.equal((await offered(server, DOMAIN)).serial, serials[1], 'a certificate without its key is not loaded');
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
