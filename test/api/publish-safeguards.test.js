import { generateKeyPairSync, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import t from 'tap';
import { apiAs, apiOf, page, sha256 } from '../support/api.js';
import { noExtraItems } from '../support/patterns.js';
import { must, utf16 } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';
import { statusOf } from './sites.js';

const server = await startServer(t);
const [alice, bob] = [await createAdmin(server), await createUser(server, 'bob')];
const [api, bobApi] = await Promise.all([apiAs(server, alice), apiAs(server, bob)]);

t.test('a credential in a push or upload is refused with its file and line, unless overridden', async (t) => {
  const key = generateKeyPairSync('ed25519').privateKey.export({ type: 'pkcs8', format: 'pem' });
  const token = `ghp_${randomBytes(18).toString('hex')}`;
  const repository = await alice.site('leaky', {
    'index.html': 'Tokens start with ghp_, and keys with -----BEGIN PRIVATE KEY-----',
  });
  const pushed = await repository.deploy({
    'js/app.js': `// one\n// two\nconst token = '${token}';`,
    'wide.pem': utf16(key),
  });
  t.match(pushed, {
    status: 1,
    stderr:
      /'js\/app.js', line 3, has a GitHub token, so nothing was published.*'wide.pem', line 1, has a private key/s,
  });
  t.notMatch(pushed.stderr + (await must(alice.ssh('logs leaky'))), token);
  t.equal(await statusOf(server, 'leaky', '/js/app.js'), 404);
  await repository.commit({});
  await must(repository.push('-o', 'allow-secrets', 'HEAD'));
  t.equal(await statusOf(server, 'leaky', '/js/app.js'), 200);

  const bundle = {
    files: { 'index.html': 'x', 'bundle.js': `${'// padding\n'.repeat(150_000)}${JSON.stringify(key)}` },
  };
  t.match(
    await api('PUT /sites/bundled', bundle),
    noExtraItems({
      status: 422,
      body: { error: { credentials: [{ path: 'bundle.js', line: 150_001 }] } },
    }),
  );
  await api.must('PUT /sites/bundled?allowSecrets=true', bundle);
});

t.test("a tier's storage quota limits pushes, uploads, resumable uploads and unpacked content", async (t) => {
  const carol = await createUser(server, 'carol');
  const carolApi = await apiAs(server, carol);
  await carolApi.must('PUT /sites/capped', page('first'));
  await must(alice.ssh('', { input: 'admin tier set tiny --storage 2M\nadmin tier carol tiny\n' }));
  const bytes = randomBytes(3e6);
  t.match(await carolApi('PUT /sites/capped?as=a.bin', bytes), { status: 403, code: 'quota' });
  t.match(await carolApi(`PUT /uploads/${sha256(bytes)}`, bytes), { code: 'quota' });
  t.match(await carolApi('PUT /sites/capped', page('a'.repeat(3e6))), { code: 'quota' });
  t.match(await (await carol.repository('more', { 'index.html': bytes })).push(), {
    status: 1,
    stderr: /tier \(tiny\) allows 2 MiB/,
  });
  await carolApi.must('PUT /sites/capped', page('small'));
});

t.test('a visitor can report a site, and a takedown stays in force whatever the owner deploys', async (t) => {
  await bobApi.must('PUT /sites/spam', page('spam'));
  const { releaseUrl } = await bobApi.must('PUT /sites/scam?as=big.txt', Buffer.alloc(30e6, 'a'));
  const anonymous = apiOf(server);
  for (const url of ['scam.localhost/login', 'https://none.localhost'])
    t.equal((await anonymous('POST /reports', { url, reason: 'Phishing\u001b[2J' })).status, 202);
  t.match(await server.get('scam', '/_berth/report'), {
    status: 303,
    headers: { location: /\/report\?url=scam.localhost/ },
  });
  t.match(await server.get('', '/report', { method: 'POST', body: 'url=spam.localhost&reason=Spam' }), {
    status: 200,
    text: /Thank you/,
  });
  t.match(
    await alice.json('admin reports'),
    noExtraItems([
      { name: 'spam', reason: 'Spam' },
      { name: 'scam', owner: 'bob', reason: 'Phishing\\u001b[2J' },
    ]),
  );

  const [download] = await once(server.open('scam', '/big.txt').end(), 'response');
  await must(alice.ssh('admin takedown scam --reason Phishing'));
  await t.rejects(download.toArray(), /aborted/);
  await bobApi.must('PUT /sites/scam', page('again'));
  t.same(
    [await statusOf(server, 'scam'), await statusOf(server, new URL(releaseUrl).hostname.replace('.localhost', ''))],
    [410, 410],
  );
  t.match(await must(bob.ssh('show scam')), /Taken down +by an administrator: Phishing/);
  t.equal((await bobApi('POST /sites/scam/fork', { to: 'scam-2' })).status, 409);
  await must(alice.ssh('admin restore scam'));
  t.equal(await server.text('scam'), 'again');
  t.same(server.errors(), []);
});
