// Creates the compatibility data set for the current data format, in test/backup/format-N. It holds a backup with one
// of everything that needs no machine, and the server's output for a list of commands. Run it once for each format,
// after `npm run build`. Its keys and tokens are generated here, and grant access to nothing else.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { currentFormat } from '#src/storage/data-folder/data-format.js';
import { answerTo, history, newFile } from '../test/backup/helpers.js';
import { OUTSIDE, startOutside } from '../test/backup/outside.js';
import { apiOf, page, sha256 } from '../test/support/api.js';
import { addDomain } from '../test/support/dns.js';
import { createVisitor } from '../test/support/gate.js';
import { startLlmServer } from '../test/support/llm.js';
import { must, ROOT, until } from '../test/support/run.js';
import { berth } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';

const folder = join(ROOT, `test/backup/format-${(await currentFormat()).format}`);
if (existsSync(folder)) throw new Error(`${folder} exists, and a released data set is never made again.`);

/** The commands whose output is recorded, by user. */
const RECORDED_COMMANDS = {
  alice: [
    ...['whoami', 'ls', 'key ls', 'token ls', 'session ls', 'audit --limit 500', 'usage', 'budget', 'llm key ls'],
    ...['releases blog', 'files blog --release 1', 'logs blog', 'env ls blog --show', 'kv ls blog', 'proxy show blog'],
    ...['share show notes', 'domain ls', 'webhook ls', 'webhook log'],
  ],
  bob: ['ls', 'usage'],
  operator: ['admin accounts', 'admin tier ls', 'admin price ls test', 'admin provider ls', 'admin reports'],
};

/** Every expiry date is moved to the year 2999 with SQL, because no command allows that. */
const FAR_FUTURE = "'2999-01-01T00:00Z'";
const POSTPONE_EXPIRY = [
  ...['tokens', 'links', 'sessions', 'join_codes'].map((table) => `update ${table} set expires_at = ${FAR_FUTURE}`),
  `update apps set expires_at = ${FAR_FUTURE} where expires_at is not null`,
  `update names set held_until = ${FAR_FUTURE} where held_until is not null`,
  `update domains set check_at = ${FAR_FUTURE}`,
  `update pieces set touched_at = ${FAR_FUTURE}`,
  `update visit_counts set day = ${FAR_FUTURE}`,
];

async function addSites({ server, alice, dns }) {
  const route = { url: `${OUTSIDE}/api/`, headers: { Authorization: `Bearer $\{KEY}` } };
  const blog = await alice.site('blog', {
    'index.html': '<h1>One</h1>',
    'deep/er/caf\u00e9.bin': Buffer.from(Array.from({ length: 256 }, (_, byte) => byte)),
    'latest.html': { link: 'index.html' },
    _redirects: '/old /index.html 301\n',
    _headers: '/*\n  X-Kept: yes\n',
    'berth.json': JSON.stringify({ proxy: { api: route } }),
  });
  await must(blog.deploy({ 'index.html': '<h1>Two</h1>' }));
  await must(blog.git('tag', '-a', '-m', 'Second', 'v2'));
  await must(blog.deploy({ 'index.html': '<h1>Three</h1>' }));
  await blog.deploy({ 'berth.json': '{' });
  await must(alice.ssh('set blog previews=true kv=on proxy=on stats=on labels=kept'));
  await must(blog.push('v2', 'v2^{}:refs/heads/draft'));
  await must(alice.ssh('rollback blog 2'));
  await must(alice.ssh('publish notes --as notes.md --private --expires 7d', { input: '# Private notes\n' }));
  await must(alice.ssh('publish once --as once.txt --downloads 2', { input: 'twice only' }));
  await server.get('once', '/once.txt');
  for (const name of ['locked', 'abuse']) await must(alice.ssh(`publish ${name} --as index.html`, { input: name }));
  for (const line of ['create empty', 'fork locked gone', 'rm gone --yes']) await must(alice.ssh(line));
  await addDomain(alice, dns, 'blog', 'blog.test');
  await must(alice.ssh('env set blog --no-deploy COLOUR=blue "MOTTO=caf\u00e9 au lait"'));
  await must(alice.ssh('kv set blog greeting', { input: '{"text":"tab\\there, \\\\N"}' }));
  await must(alice.ssh(`proxy secret set blog KEY --host ${OUTSIDE}`, { input: 'proxy-secret' }));
  await server.get('blog', '/', { headers: { accept: 'text/html', 'user-agent': 'Mozilla/5.0' } });
  await must(alice.ssh('stats blog'));
}

async function createDataSet(t) {
  const outside = await startOutside(t);
  const { server, admin: operator, withToken } = await startLlmServer(t, outside.settings);
  const [bob, carol, ci] = await Promise.all(['bob', 'carol', 'ci'].map((name) => createUser(server, name)));
  const alice = await withToken(await createUser(server, 'alice'));
  for (const user of [bob, carol]) await must(user.ssh('whoami'));
  const hook = await alice.json(`webhook add ${OUTSIDE}/hook --events deploy`);
  await addSites({ server, alice, dns: outside.dns });

  const joined = await must(alice.ssh('key add --app blog --label ci -', { input: ci.key.public }));
  await must(ci.join(/join@\S+ (\S+)/.exec(joined)[1]));
  await must(alice.ssh('share add notes bob --role view'));
  await must(alice.ssh('share password locked -', { input: 'open sesame' }));
  await createVisitor(server).signIn(alice);
  await must(alice.ssh(`upload put ${sha256('first half, second half')} 23`, { input: 'first half,' }));
  const report = { url: 'https://once.localhost/', reason: 'A test report' };
  await createVisitor(server).go('https://localhost/report', { form: report });

  for (const line of [
    'credit alice 10 --note Welcome',
    'credit bob 0.000000001',
    'tier set large --machines 50',
    'tier alice large',
    'lock carol',
    'takedown abuse --reason Testing',
    'price markup 10',
  ])
    await must(operator.ssh(`admin ${line}`));
  await must(
    operator.ssh(`admin provider add router --url ${OUTSIDE}/v1 --models 'router/*'`, {
      input: 'sk-router-0123456789',
    }),
  );
  await must(alice.ssh('llm key set router', { input: 'sk-own-0123456789' }));
  for (const kind of ['chat', 'messages']) await alice.call(kind);
  await alice.settled();
  await must(alice.ssh("budget set --daily 2.50 --monthly 20 --models 'gpt-*' --per-minute 100"));

  const anonymous = await apiOf(server).must('POST /sites', page('anonymous'));
  const secrets = {
    webhook: { id: hook.id, secret: hook.secret },
    llmToken: alice.token,
    readToken: (await alice.json('token create --scope read --label reader')).token,
    link: (await alice.json('share link notes --label Sam')).url.replace(/:\d+/, ''),
    invitation: /join@\S+ (\S+)/.exec(await must(operator.ssh('admin invite')))[1],
    anonymous: { name: anonymous.name, claimToken: anonymous.claimToken },
  };
  await until(async () => (await server.sql('select from webhook_deliveries where due_at is not null')).length === 0);
  await server.sql(POSTPONE_EXPIRY.join(';'));

  const users = { alice, bob, carol, ci, operator };
  const facts = {
    keys: Object.fromEntries(Object.entries(users).map(([name, { key }]) => [name, readFileSync(key.file, 'utf8')])),
    knownHosts: readFileSync(join(alice.home, 'known_hosts'), 'utf8'),
    ca: `${server.ca}`,
    ...secrets,
    histories: { blog: await history(alice, 'blog'), notes: await history(alice, 'notes') },
    answers: [],
  };
  for (const [who, lines] of Object.entries(RECORDED_COMMANDS))
    for (const line of lines) facts.answers.push({ who, line, answer: await answerTo(users[who], line) });

  const file = newFile();
  await must(berth(['backup', file], server.env));
  mkdirSync(folder);
  writeFileSync(join(folder, 'backup.tar.gz'), gzipSync(readFileSync(file), { level: 9 }));
  writeFileSync(join(folder, 'facts.json'), `${JSON.stringify(facts, null, 2)}\n`);
}

const teardowns = [];
try {
  await createDataSet({ teardown: (task) => teardowns.push(task) });
} finally {
  for (const task of teardowns.reverse()) await task();
}
