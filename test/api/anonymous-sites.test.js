import t from 'tap';
import { apiOf, page, sha256 } from '../support/api.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until, writeFiles } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';
import { cloneSite, statusOf, untilGone } from './sites.js';

const server = await startServer(t, { BERTH_LIMIT_ANONYMOUS_SITE: '100KB', BERTH_LIMIT_ANONYMOUS_DAILY: '3' });
const [alice, bob] = [await createAdmin(server), await createUser(server, 'bob')];

t.test('an anonymous site can be published, patched, claimed and pushed to, and keeps its whole history', async (t) => {
  const created = await apiOf(server)('POST /sites', { name: 'paypal', ...page('one') });
  t.match(
    created,
    noExtraItems({
      status: 201,
      body: { name: /^\w+-\w+-\w{8}$/, release: 1, warnings: [/name is generated/], claimCommand: /claim berth_/ },
    }),
  );
  const { name, claimToken, expiresAt } = created.body;
  t.ok(Math.abs(Date.parse(expiresAt) - Date.now() - 864e5) < 6e5);
  t.match(await server.get(name), { text: 'one', headers: { 'x-robots-tag': /noindex/ } });

  const claimApi = apiOf(server, claimToken);
  await claimApi.must(`PATCH /sites/${name}`, page('two', 'more.txt'));
  t.equal((await claimApi(`GET /sites/${name}/files/more.txt`)).text, 'two');
  await must(bob.ssh(`claim ${claimToken}`));
  t.equal((await claimApi(`DELETE /sites/${name}`)).status, 401);
  t.match(await alice.ssh(`claim ${claimToken}`), { status: 1, stderr: /wrong or used/ });
  t.notOk((await server.get(name)).headers['x-robots-tag']);

  const { folder, git } = await cloneSite(bob, name);
  writeFiles(folder, { 'index.html': 'three' });
  await git('commit', '-qam', 'By hand');
  await git('push', '-q');
  t.same([await server.text(name), await server.text(name, '/more.txt')], ['three', 'two']);
  t.equal(await git('log', '--format=%an %s'), 'bob By hand\nanonymous Patch\nanonymous Upload\n');
  t.hasStrict(await bob.json(`show ${name}`), { expiresAt: null, role: 'owner' });
  t.notMatch(await must(alice.ssh('admin audit')), claimToken);
});

t.test('an anonymous site is static, small and rate limited, and its token opens no other site', async (t) => {
  const anonymous = apiOf(server, undefined, { localAddress: '127.0.0.2' });
  t.match(await anonymous('POST /sites', page('x'.repeat(100_001))), { status: 413 });
  t.match(await anonymous('POST /sites?private=true', page('x')), { status: 403 });
  t.match(await anonymous('POST /sites', page('x'), { origin: 'https://elsewhere.test' }), { status: 401 });
  const files = { 'index.html': 'static', Procfile: 'web: true', 'package.json': '{"scripts": {"build": "false"}}' };
  const [first, second] = [
    await anonymous.must('POST /sites', { files }),
    await anonymous.must('POST /sites', page('second')),
  ];
  t.match(first.warnings, noExtraItems([/nothing is built or run/]));
  await anonymous.must('POST /sites', page('third'));
  t.match(await anonymous('POST /sites', page('fourth')), { status: 429, headers: { 'retry-after': /^\d+$/ } });

  const claimApi = apiOf(server, first.claimToken);
  for (const line of [
    `PUT /sites/${second.name}`,
    `DELETE /sites/${second.name}`,
    'PUT /sites/fresh',
    'POST /sites',
    'POST /tokens',
    `POST /sites/${first.name}/missing`,
  ])
    t.equal(
      (await claimApi(line, line.includes('sites') && !line.startsWith('DELETE') ? page('x') : {})).status,
      403,
      line,
    );
  for (const line of ['ls', `share private ${first.name}`, `set ${first.name} expires=never`])
    t.equal((await claimApi('POST /exec', line)).status, 403, line);
  t.equal((await anonymous(`PUT /sites/${first.name}`, page('x'))).status, 401);
  t.match(await claimApi(`PATCH /sites/${first.name}`, { files: [{ path: 'a', hash: sha256('second') }] }), {
    code: 'missing_content',
  });
  await claimApi.must(`DELETE /sites/${first.name}`);
  t.equal(await statusOf(server, first.name), 404);
});

t.test('an expired anonymous site cannot be claimed, and is deleted a day later', async (t) => {
  const anonymous = apiOf(server, undefined, { localAddress: '127.0.0.3' });
  const { name, claimToken } = await anonymous.must('POST /sites', page('expired'));
  await server.sql("update apps set expires_at = now() - interval '25 hours' where name = $1", [name]);
  await untilGone(server, name);
  t.match(await bob.ssh(`claim ${claimToken}`), { status: 1 });
  t.same(server.errors(), []);

  // Expired sites are deleted periodically, and at each start.
  await server.stop();
  await server.start();
  t.ok(
    await until(async () => (await server.sql('select 1 from apps where name = $1', [name])).length === 0),
    'the site is deleted',
  );
});
