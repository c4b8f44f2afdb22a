import { randomBytes } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { ACCOUNT_SECTION, EXPORT_SECTIONS } from '#src/ops/account-data/export-sections.js';
import { apiAs, page, sha256 } from '../support/api.js';
import { startAppServer } from '../support/apps.js';
import { startDns } from '../support/dns.js';
import { createVisitor } from '../support/gate.js';
import { startLlmServer } from '../support/llm.js';
import { inside, machineFolders } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run, scratch, until, writeFiles } from '../support/run.js';
import { berth, startServer } from '../support/server.js';
import { createAdmin, createUser } from '../support/user.js';

/** Tables that hold no account's data. */
const SERVER_TABLES = ['secrets', 'servers', 'tiers', 'providers', 'prices', 'llm_settings', 'challenges'];
/** Tables that an export leaves out, and why. */
const NOT_EXPORTED = {
  balances: 'exported as part of the account',
  daily_usage: 'sums of the ledger',
  kv_totals: 'sums of the key-value store',
  downloads: 'counters',
  webhook_notices: 'counters',
  holds: 'temporary state',
  join_codes: 'temporary state',
  logins: 'temporary state',
  operations: 'temporary state',
  pieces: 'temporary state',
  stored_upstream: "the provider's ids",
  certificates: "the server's own keys",
  reports: "other people's words and addresses",
  former_keys: 'only a deleted account has any',
};
/** Tables in which a deleted account still has rows, and why. */
const RETAINED = {
  accounts: 'the ledger refers to it',
  ledger: 'append-only',
  balances: 'the sum of the ledger',
  daily_usage: 'sums of the ledger',
  audit: "the operator's record of who did what",
  names: 'reserved, so that nobody else can take them over',
  certificates: 'they count against an allowance until they expire',
  former_keys: 'so that a debt or a lock follows the key',
};

const settings = { BERTH_DNS_SERVERS: (await startDns(t)).address };
const { server, admin, withToken } = await startLlmServer(t, settings, startAppServer);
const script = (user, ...lines) => must(user.ssh('', { input: `${lines.join('\n')}\n` }));
const idOf = async (handle) => (await server.sql('select id from accounts where handle = $1', [handle]))[0].id;
const tar = (args, input) => run('tar', args, { input });
const filesIn = (folder) => readdirSync(join(server.data, folder), { recursive: true });
const columns = await server.sql(`select relname as table, attname as name,
    exists (select from pg_constraint where conrelid = attrelid and attnum = any(conkey) and confrelid = 'accounts'::regclass) as refers
  from pg_attribute join pg_class on pg_class.oid = attrelid
  where relnamespace = current_schema()::regnamespace and relkind = 'r' and relname not like 'kysely%' and attnum > 0`);
const tables = [...new Set(columns.map(({ table }) => table))];

/** Lists the tables that contain any of these strings, in any column. */
async function tablesWith(strings) {
  const queries = tables.map((table) => `select '${table}' as name from ${table} each where each::text like any($1)`);
  return (await server.sql(queries.join(' union '), [strings.map((each) => `%${each}%`)])).map(({ name }) => name);
}

const SECRETS = {
  proxy: 'proxy-secret-value',
  llm: 'sk-own-0123456789abcdef',
  hook: 'hook-path',
  password: 'open sesame',
};
// This is more than ssh and the pipes can buffer, so a client that stops reading stalls the export.
const big = randomBytes(8e6);

/** Gives alice a row in every table that can refer to an account, and gives bob data that must stay out of her export. */
async function populateAccounts() {
  const [alice, bob] = await Promise.all(
    ['alice', 'bob'].map(async (name) => withToken(await createUser(server, name))),
  );
  const imageTar = (
    await tar(['-c', '-C', writeFiles(scratch(), { 'bin/sh': 'x', 'etc/own': `${Math.random()}` }), '.'])
  ).bytes;
  const [blog] = await Promise.all([
    alice.site('blog', { 'index.html': 'one' }),
    alice.site('app', { Procfile: 'worker: sleep 9999\n', 'berth.json': '{"volume": true}' }),
    bob.site('theirs', { 'index.html': 'only bob has this' }),
    must(alice.ssh('new box --env OF_BOX=1')).then(() => inside(alice, 'box').sh('echo kept >note')),
    must(alice.ssh('image import tiny', { input: imageTar })),
  ]);
  await Promise.all([
    must(blog.deploy({ 'index.html': 'two' })).then(() => must(blog.push('HEAD:refs/heads/draft'))),
    script(bob, 'share add theirs alice --role deploy', 'env set theirs OF_BOB=only-bob', 'kv set theirs of-bob 1'),
    script(admin, 'admin credit alice 5', 'admin credit bob 7'),
    must(alice.ssh("ssh app 'echo row >/data/db'")),
    must(alice.ssh('proxy secret set blog KEY --host api.test', { input: SECRETS.proxy })),
    must(alice.ssh('llm key set anthropic', { input: SECRETS.llm })),
    must(alice.ssh('share password box -', { input: SECRETS.password })),
    must(alice.ssh(`upload put ${sha256('piece')} 5`, { input: 'piece' })),
    createVisitor(server).signIn(alice),
  ]);
  await script(
    alice,
    ...['snapshot create box before', 'create empty', 'deploy blog --preview draft', 'env set blog COLOUR=blue'],
    ...['set blog spa=true', 'kv set blog greeting 42', 'share add blog bob', 'share link blog', 'key add'],
    ...[
      'domain add blog alice.test',
      'budget set --daily 2.50',
      `webhook add http://localhost:1/${SECRETS.hook} --events credit`,
    ],
  );
  await inside(alice, 'box').sh('cat >big', { input: big });
  const api = await apiAs(server, alice);
  await api.must('PUT /sites/uploaded', page('up'), { 'idempotency-key': 'once' });
  await alice.call('responses');
  await alice.settled();
  return { alice, bob, blog, api };
}

t.test('every table is either exported or left out for a reason', async (t) => {
  const exported = [ACCOUNT_SECTION, ...Object.values(EXPORT_SECTIONS)].map(({ table }) => table);
  t.same([...new Set([...exported, ...SERVER_TABLES, ...Object.keys(NOT_EXPORTED)])].sort(), tables.toSorted());
});

t.test('an account that uses every feature is exported and then deleted', async (t) => {
  const { alice, bob, blog, api } = await populateAccounts();

  await t.test('the export can be read with plain tar, git and JSON', async (t) => {
    const { status, bytes, stderr } = await alice.ssh('account export');
    t.same({ status, stderr }, { status: 0, stderr: '' });
    const folder = scratch();
    await must(tar(['-x', '-C', folder], bytes));
    const top = join(folder, 'berth-export');
    await must(run('sha256sum', ['--check', '--strict', 'SHA256SUMS'], { cwd: top }));
    t.same(readdirSync(join(top, 'repositories')), ['app.git', 'blog.git', 'empty.git', 'uploaded.git']);

    for (const name of ['blog', 'empty'])
      await must(alice.git(['clone', join(top, `repositories/${name}.git`)], { cwd: folder }));
    t.equal(await must(alice.git(['log', '--format=%s'], { cwd: join(folder, 'blog') })), 'Change\nFirst\n');
    t.equal(readFileSync(join(folder, 'blog/index.html'), 'utf8'), 'two');
    const fileIn = async (archive, path) => (await tar(['-xOf', join(top, archive), '--wildcards', path])).bytes;
    t.ok(big.equals(await fileIn('machines/box.tar', 'upper/root/big')));
    t.equal(`${await fileIn('snapshots/before.tar', 'upper/root/note')}`, 'kept\n');
    t.equal(`${await fileIn('volumes/app.tar', 'data/db')}`, 'row\n');
    t.equal(`${await fileIn('images/tiny.tar', '*bin/sh')}`, 'x');

    const text = readFileSync(join(top, 'account.json'), 'utf8');
    const records = JSON.parse(text);
    t.has(
      records,
      noExtraItems({
        version: 1,
        account: { handle: 'alice', balance: '4.99895' },
        keys: [{ fingerprint: alice.key.fingerprint }],
        sites: [
          { name: 'app' },
          { name: 'blog', variables: { COLOUR: 'blue' }, settings: { spa: true, branch: 'main' } },
          { name: 'draft--blog', previewOf: 'blog' },
          { name: 'empty' },
          { name: 'uploaded' },
        ],
        kv: [{ site: 'blog', key: 'greeting', value: '42' }],
        machines: [{ name: 'box', hasPassword: true, variables: { OF_BOX: '1' } }],
        domains: [
          { name: 'blog', host: 'alice.test' },
          { name: 'blog', host: 'www.alice.test' },
        ],
        members: [{ name: 'blog', handle: 'bob', role: 'view' }],
        memberships: [{ name: 'theirs', role: 'deploy' }],
        proxySecrets: [{ site: 'blog', key: 'KEY' }],
        webhooks: [{ origin: 'http://localhost:1' }],
        budgets: [{ subject: 'account', daily: '2.50', monthly: null }],
        ledger: [
          { kind: 'credit', amount: '5.00' },
          { kind: 'call', amount: '-0.00105', input: 100 },
        ],
      }),
    );
    t.has(records.audit[0], { action: 'sign-up' });
    t.ok(records.releases.some(({ site, commit }) => site === 'blog' && commit === blog.first));

    const hashes =
      await server.sql(`select hash from tokens union select hash from links union select hash from join_codes
    union select password from machines where password is not null`);
    const confidential = [
      ...Object.values(SECRETS),
      ...hashes.map(({ hash }) => hash),
      'only-bob',
      'of-bob',
      bob.key.fingerprint,
    ];
    t.same(
      confidential.filter((secret) => bytes.includes(secret)),
      [],
      "the export has no hashes, no write-only secrets and none of bob's data",
    );
  });

  await t.test('a token can neither export nor delete, and an export is never written to a terminal', async (t) => {
    for (const line of ['account export', 'account delete --yes'])
      t.match(await api('POST /exec', line), { status: 403, message: /No token can run/ });
    t.match(await alice.ssh('account export', { options: ['-tt'] }), { status: 2, stdout: /account export > FILE/ });
  });

  await t.test('exports run one at a time, and both ssh and tar report one that fails', async (t) => {
    const slow = alice.start('account export');
    slow.child.stdout.pause();
    await until(() => filesIn('exports').some((path) => path.endsWith('spool')));
    t.match(await alice.ssh('account export'), { status: 1, stdout: /^$/, stderr: /already in progress/ });
    await must(alice.ssh('rm uploaded --yes'));
    slow.child.stdout.resume();
    const { status, stderr, bytes } = await slow.done;
    t.match({ status, stderr }, { status: 1, stderr: /uploaded was removed during the export/ });
    t.match(await tar(['-t'], bytes), { status: 2, stderr: /Unexpected EOF/ });
    t.same(filesIn('exports'), []);
  });

  await t.test('an export whose client disconnects leaves no files behind', async (t) => {
    const interrupted = alice.start('account export');
    interrupted.child.stdout.pause();
    await until(() => readdirSync(join(server.data, 'exports')).length > 0);
    interrupted.child.kill();
    interrupted.child.stdout.resume();
    await until(() => readdirSync(join(server.data, 'exports')).length === 0);
    t.match(
      await until(async () => (await alice.json('audit -n 1')).find(({ outcome }) => outcome === 'interrupted')),
      {
        action: 'account export',
      },
    );
  });

  await t.test('deletion needs confirmation, and lists what would be deleted', async (t) => {
    t.match(await alice.ssh('account delete'), {
      status: 2,
      stderr: /3 sites and apps, 1 machine, 1 snapshot, 1 image, 2 domains, 1 key, \$4.99895 of credit.*account export/,
    });
  });

  await t.test('a deleted account leaves rows only in the tables that are meant to keep them', async (t) => {
    const id = await idOf('alice');
    const owned = await server.sql(
      'select id from apps where owner_id = $1 union select id from machines where owner_id = $1',
      [id],
    );
    const traces = [id, alice.key.fingerprint, ...owned.map((row) => row.id)];
    const call = await alice.stall('chat');
    const shell = inside(alice, 'box').start('echo in; sleep 300', { input: null });
    const prompt = alice.start('', { input: null });
    prompt.child.stdin.write('whoami\n');
    await until(() => shell.stdout() && prompt.stdout());

    const handlesIn = async (line) => (await admin.json(line)).map(({ handle }) => handle).sort();
    const listed = {
      'admin accounts': await handlesIn('admin accounts'),
      'admin usage': await handlesIn('admin usage'),
    };
    const used = await tablesWith([id]);
    const referring = columns.filter(({ name, refers }) => refers || /^(account|owner)_id$/.test(name));
    t.same(
      referring.map(({ table }) => table).filter((table) => !used.includes(table) && !RETAINED[table]),
      [],
      'alice has a row in each table that can refer to her, so a new table must be added to this test',
    );

    t.match(await alice.ssh('account delete --yes'), { status: 0, stdout: 'Deleted the account alice.' });
    await Promise.all([call.ended, shell.done, prompt.done]);
    await until(async () => (await server.sql('select from holds')).length === 0);
    t.same(
      (await tablesWith(traces)).filter((table) => !RETAINED[table]),
      [],
    );
    t.same(await server.sql('select name from names where owner_id = $1 and held_until is null', [id]), []);
    t.equal(
      (await server.sql('select from ledger where account_id = $1', [id])).length,
      3,
      'the interrupted call is in the ledger',
    );
    t.same(
      ['machines', 'volumes'].flatMap((kind) => machineFolders(server, kind)),
      [],
    );
    t.same(
      filesIn('.').filter((path) => traces.some((trace) => path.includes(trace))),
      [],
      'no files are left',
    );

    t.match(
      [await server.get('blog', '/', { secure: false }), await api('GET /sites')],
      noExtraItems([{ status: 404 }, { status: 401 }]),
    );
    t.equal(await server.text('theirs'), 'only bob has this');
    for (const [line, before] of Object.entries(listed)) {
      t.ok(before.includes('alice'));
      t.same(
        await handlesIn(line),
        before.filter((handle) => handle !== 'alice'),
        line,
      );
    }
    t.match(await bob.ssh('create blog'), { status: 1, stderr: /is taken/ });
    t.match(await bob.ssh('handle alice'), { status: 0 });
    t.same(server.errors(), []);
  });
});

t.test('the last administrator and the anonymous account cannot be deleted', async (t) => {
  t.match(await admin.ssh('account delete --yes'), { status: 1, stderr: /only administrator/ });
  t.match(await admin.ssh('admin delete operator --yes'), { status: 1, stderr: /your own account/ });
  t.match(await admin.ssh("admin delete '(anonymous)' --yes"), { status: 1, stderr: /admin takedown/ });
});

t.test('the first key of a deleted account to sign up again inherits its debt and tier', async (t) => {
  const [carol, second] = [await withToken(await createUser(server, 'carol')), await createUser(server, 'carol')];
  await must(second.join((await carol.json('key add')).code));
  await script(admin, 'admin credit carol 0.02', 'admin tier set small --machines 1', 'admin tier carol small');
  await carol.call('chat', { max_tokens: 100, standIn: { input: 100_000 } });
  const { balance } = await carol.settled();
  t.match(balance, /^-/);
  await must(carol.ssh('account delete --yes'));

  t.match(await carol.json('usage'), { balance, calls: { length: 0 } });
  t.match(await second.json('usage'), { balance: '0.00' });
  const accounts = await admin.json('admin accounts');
  const tierOf = (user) => accounts.find(({ keys }) => keys.includes(user.key.fingerprint)).tier;
  t.same([carol, second].map(tierOf), ['small', 'default']);
});

t.test('a locked account cannot delete itself, and once deleted it needs an invitation to come back', async (t) => {
  const dave = await createUser(server, 'dave');
  await must(dave.ssh('whoami'));
  await must(admin.ssh('admin lock dave'));
  t.match(await dave.ssh('account delete --yes'), { status: 1, stderr: /is locked/ });
  t.same(await admin.json('admin delete dave --yes'), { handle: 'dave' });
  t.match(await dave.ssh('whoami'), { status: 1, stderr: /was locked, and then deleted/ });
  await must(dave.join((await admin.json('admin invite')).code));
  t.match(await dave.json('ls'), { length: 0 });
});

t.test('commands in progress add nothing to a deleted account, and a deletion resumes after a crash', async (t) => {
  const frank = await createUser(server, 'frank');
  await frank.site('franks', { 'index.html': 'x' });
  await must(admin.ssh('admin credit frank 7'));
  const id = await idOf('frank');
  await must(frank.ssh('new left'));
  const late = frank.start('publish late', { input: null });
  const key = frank.start('llm key set openai', { input: null });
  await must(frank.ssh('whoami'));
  const blocker = await server.connect();
  await blocker.query('begin; lock table names in share mode');
  const deleting = frank.start('account delete --yes');
  await until(
    async () => (await server.sql('select from accounts where id = $1 and deleted_at is not null', [id])).length,
  );

  late.child.stdin.end('<h1>Late</h1>');
  key.child.stdin.end(SECRETS.llm);
  t.match(await late.done, { status: 1, stderr: /has just been deleted/ });
  t.match(await key.done, { status: 1 });
  t.match(await frank.ssh('ls'), { status: 1, stderr: /has just been deleted/ });

  await server.stop('SIGKILL');
  await Promise.all([deleting.done, blocker.end()]);
  writeFiles(server.data, { [`exports/${id}/spool`]: 'left by an export that the crash interrupted' });
  await server.start();
  await until(async () => (await tablesWith([id])).every((table) => RETAINED[table]));
  await until(() => !existsSync(join(server.data, 'exports', id)));
  t.same(machineFolders(server), []);
  t.match(await server.get('franks', '/', { secure: false }), { status: 404 });
});

t.test('a key gets starting credit only once, and the ledger still balances', async (t) => {
  // There is no starting credit while sign-up is open.
  const inviteOnly = await startServer(t, { BERTH_SIGNUP: 'invite' });
  const operator = await createAdmin(inviteOnly);
  await must(operator.ssh('admin tier set default --credit 1'));
  const erin = await createUser(inviteOnly, 'erin');
  const balances = [];
  for (const _ of [1, 2]) {
    await must(erin.join((await operator.json('admin invite')).code));
    balances.push((await erin.json('usage')).balance);
    await must(erin.ssh('account delete --yes'));
  }
  t.same(balances, ['1.00', '0.00']);
  t.match(JSON.parse(await must(berth(['fsck', '--json'], inviteOnly.env))), { problems: { length: 0 } });
});

t.test('fsck finds no problems in what deletions leave', async (t) => {
  t.match(JSON.parse(await must(berth(['fsck', '--json'], server.env))), { problems: { length: 0 } });
});
