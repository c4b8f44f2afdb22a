/* Every release must pass this. format-1/ came from scripts/data-set.js, and must never be regenerated or edited. */
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Webhook } from 'standardwebhooks';
import t from 'tap';
import { sha256 } from '../support/api.js';
import { createVisitor } from '../support/gate.js';
import { BODIES } from '../support/llm.js';
import { must, ROOT, scratch, until } from '../support/run.js';
import { berth, startServer } from '../support/server.js';
import { createUser } from '../support/user.js';
import { startVendor } from '../support/vendor.js';
import { answerTo, createUserWithKnownHosts, fsck, history, newInstallation, SOUND } from './helpers.js';
import { startOutside } from './outside.js';

const folder = join(ROOT, 'test/backup/format-1');
const facts = JSON.parse(readFileSync(join(folder, 'facts.json'), 'utf8'));
const [outside, vendor, installation] = [await startOutside(t), await startVendor(t), newInstallation()];
await must(berth(['restore', join(folder, 'backup.tar.gz')], installation));
const server = await startServer(t, { ...installation, ...outside.settings, ...vendor.settings });

// The data set's CA has fixed validity dates, so TLS verification is off and a test checks the signature instead.
const { open } = server;
server.open = (name, path, options) => open(name, path, { ...options, rejectUnauthorized: false });

const users = {};
for (const [name, key] of Object.entries(facts.keys)) {
  const file = join(scratch(), 'key');
  writeFileSync(file, key, { mode: 0o600 });
  users[name] = await createUserWithKnownHosts(server, { file }, facts.knownHosts);
}
const { alice, carol, ci } = users;
const withBearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

// The subtests that compare with recorded answers come before those that change the data.
t.test('a backup in format 1 restores completely, and stays usable', async (t) => {
  await t.test('the data passes fsck, and commands give the recorded answers, perhaps with more fields', async (t) => {
    t.strictSame((await fsck(server.env)).found, SOUND);
    await Promise.all(
      Object.keys(users).map(async (name) => {
        for (const { line, answer } of facts.answers.filter(({ who }) => who === name))
          t.hasStrict(await answerTo(users[name], line), answer, `${name}: ${line}`);
      }),
    );
  });

  await t.test('sites serve the same bytes, under the same CA', async (t) => {
    t.match(await server.get('blog'), { text: '<h1>Two</h1>', headers: { 'x-kept': 'yes' } });
    t.equal(await server.text('blog', '/latest.html'), '<h1>Two</h1>');
    t.strictSame([...(await server.get('blog', '/deep/er/caf%C3%A9.bin')).bytes], [...Array(256).keys()]);
    t.equal((await server.get('blog', '/old')).status, 301);
    const first = (await alice.json('releases blog --urls')).find(({ number }) => number === 1);
    t.equal((await createVisitor(server).go(first.url)).text, '<h1>One</h1>');
    const preview = (await alice.json('ls')).find(({ previewOf }) => previewOf === 'blog');
    t.equal((await server.get(preview.name, '/', withBearer(facts.readToken))).text, '<h1>Two</h1>');
    t.equal((await createVisitor(server).go('http://www.blog.test/')).status, 308);
    t.equal((await createVisitor(server).go('http://blog.test/')).text, '<h1>Two</h1>');
    t.equal((await server.get('abuse')).status, 410);
    t.equal(await server.text('once', '/once.txt'), 'twice only');
    t.equal((await server.get('once', '/once.txt')).status, 410, 'the first download still counts');

    t.equal(`${server.ca}`, facts.ca);
    const [response] = await once(server.open('blog').end(), 'response');
    t.ok(response.socket.getPeerX509Certificate().verify(new X509Certificate(facts.ca).publicKey));
    response.resume();
  });

  await t.test('repositories have the recorded history', async (t) => {
    for (const [name, recorded] of Object.entries(facts.histories)) t.strictSame(await history(alice, name), recorded);
    t.strictSame((await history(alice, 'empty')).commits, []);
  });

  await t.test('keys, tokens, links, passwords and codes grant the same access as before', async (t) => {
    t.equal((await server.get('notes', '/notes.md')).status, 404);
    t.match((await server.get('notes', '/notes.md', withBearer(facts.readToken))).text, 'Private notes');
    const visitor = createVisitor(server);
    await visitor.go(facts.link, { method: 'POST' });
    t.match((await visitor.go('https://notes.localhost/notes.md')).text, 'Private notes');
    t.not((await visitor.go('https://locked.localhost/')).status, 200);
    await visitor.go('https://locked.localhost/_berth/password', { form: { password: 'open sesame' } });
    t.equal((await visitor.go('https://locked.localhost/')).text, 'locked');

    t.equal((await ci.ssh('releases blog')).status, 0);
    t.equal((await ci.ssh('releases notes')).status, 1);
    t.match(await carol.ssh('ls'), { stderr: /locked/ });
    const dave = await createUser(server, 'dave');
    t.equal((await dave.join(`${facts.invitation} dave`)).status, 0);
    t.match(await dave.ssh('create gone'), { status: 1, stderr: /gone/ }, 'a removed name is still reserved');
    t.equal(await server.text(facts.anonymous.name), 'anonymous');
    t.equal((await dave.ssh(`claim ${facts.anonymous.claimToken}`)).status, 0);
  });

  await t.test("a site's services have their data and secrets", async (t) => {
    t.equal(await server.text('blog', '/_berth/kv/greeting'), '{"text":"tab\\there, \\\\N"}');
    await server.get('blog', '/_berth/proxy/api/now');
    t.has(outside.requests.at(-1), { path: '/api/now', headers: { authorization: 'Bearer proxy-secret' } });
    // The data set's one view is dated far in the future so that it never expires. Move it into the report's range.
    await server.sql("update visit_counts set day = current_date - 5 where day = '2999-01-01'");
    t.has(
      (await alice.json('stats blog')).days.find(({ views }) => views > 0),
      { views: 1, visits: 1 },
    );
  });

  await t.test('an upload resumes, a push sends a signed webhook, and an LLM call is billed', async (t) => {
    const hash = sha256('first half, second half');
    const resumed = await must(alice.ssh(`upload put ${hash} 23 --offset 11 --json`, { input: ' second half' }));
    t.has(JSON.parse(resumed), { complete: true });

    const cwd = scratch();
    await must(ci.git(['clone', '-q', ci.remote('blog'), cwd]));
    await must(ci.git(['revert', '--no-edit', 'HEAD'], { cwd }));
    await must(ci.git(['push', 'origin', 'HEAD'], { cwd }));
    t.equal(await server.text('blog'), '<h1>Three</h1>');
    const { body, headers } = await until(() => outside.requests.find(({ path }) => path === '/hook'));
    t.has(new Webhook(facts.webhook.secret).verify(body, headers), { type: 'deploy.live', data: { release: 5 } });

    const call = (path, body) =>
      server.get('', `/llm/v1/${path}`, { method: 'POST', body: JSON.stringify(body), ...withBearer(facts.llmToken) });
    t.match((await call('messages', BODIES.messages)).text, /budget/i);
    t.equal((await call('chat/completions', BODIES.chat)).status, 200);
    const usage = await until(() => alice.json('usage').then((each) => each.calls.length === 3 && each));
    t.equal(usage.balance, '9.996535');
    t.same(server.errors(), []);
  });
});
