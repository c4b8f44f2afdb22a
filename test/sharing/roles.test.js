import { join } from 'node:path';
import t from 'tap';
import { createCommandTable } from '#src/commands/command-table.js';
import { sha256 } from '../support/api.js';
import { startAppServer } from '../support/apps.js';
import { startDns } from '../support/dns.js';
import { inside } from '../support/machines.js';
import { must, run, scratch, start, until } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startAppServer(t, { BERTH_DNS_SERVERS: (await startDns(t)).address });
const LOGINS = ['owner', 'admin', 'deploy', 'view', 'stranger', 'locked', 'bystander'];
const people = Object.fromEntries(
  await Promise.all(LOGINS.map(async (login) => [login, await createUser(server, `the-${login}`)])),
);
Object.assign(people, { operator: await createAdmin(server), key: await createUser(server, 'git') });
const { owner } = people;
await Promise.all(LOGINS.map((login) => must(people[login].ssh('whoami'))));

const repository = await owner.site('site', { 'index.html': 'one' });
await must(repository.deploy({ 'index.html': 'two' }));
await Promise.all([owner.site('app', { Procfile: 'worker: sleep 9999\n' }), must(owner.ssh('new box'))]);
await must(people.key.join((await owner.json('key add --app site')).code));
const ROLES = { admin: 'admin', deploy: 'deploy', view: 'view', locked: 'admin' };
const shares = ['site', 'app', 'box'].flatMap((name) =>
  Object.entries(ROLES).map(([who, role]) => `share add ${name} the-${who} --role ${role}\n`),
);
await must(owner.ssh('', { input: shares.join('') }));
await must(people.operator.ssh('admin lock the-locked'));

/* The columns of the table. `key` is the owner's deploy key for 'site', and `operator` administers the server. */
const ACTORS = ['locked', 'stranger', 'operator', 'key', 'view', 'deploy', 'admin', 'owner'];
const [OK, NO, UNSEEN] = ['ok', 'forbidden', 'not_found'];
const EVERY_KEY = ['locked', OK, OK, OK, OK, OK, OK, OK];
const EVERY_ACCOUNT = ['locked', OK, OK, NO, OK, OK, OK, OK];
const VIEWERS = ['locked', UNSEEN, UNSEEN, OK, OK, OK, OK, OK];
const PUSHERS = ['locked', UNSEEN, UNSEEN, OK, NO, OK, OK, OK];
const DEPLOYERS = ['locked', UNSEEN, UNSEEN, NO, NO, OK, OK, OK];
const ADMINS = ['locked', UNSEEN, UNSEEN, NO, NO, NO, OK, OK];
const OWNER = ['locked', UNSEEN, UNSEEN, NO, NO, NO, NO, OK];
const OPERATOR = ['locked', NO, OK, NO, NO, NO, NO, NO];
/** For a line that gets past the permission check, and then fails by itself. */
const failing = (code, answers) => answers.map((answer) => (answer === OK ? code : answer));
/** For a command that would make the name, were it free. */
const orTaken = (answers) => answers.map((answer) => (answer === UNSEEN ? 'name_taken' : answer));
const NONE_OF_THEIRS = failing(UNSEEN, EVERY_ACCOUNT);

/** Rows run in order. WHO stands for the actor, and `before` is run by the owner ahead of each who is allowed. */
const TABLE = [
  ['help', EVERY_KEY],
  ['whoami', EVERY_KEY],
  ['limits', EVERY_KEY],
  ['ls', EVERY_KEY],
  ['show site', VIEWERS],
  ['show box', VIEWERS.with(3, NO)],
  ['logs site', PUSHERS],
  ['logs app', DEPLOYERS],
  ['releases site', PUSHERS],
  ['rollback site 1', PUSHERS, { before: 'deploy site' }],
  ['deploy site', PUSHERS],
  ['publish site', orTaken(PUSHERS), { input: '<h1>Published</h1>' }],
  ['publish site --labels a', orTaken(ADMINS), { input: '<h1>Published</h1>' }],
  ['patch site --as a.txt', PUSHERS, { input: 'a' }],
  ['files site', PUSHERS],
  ['cat site a.txt', PUSHERS],
  ['archive site', failing('usage', PUSHERS)],
  ['fork site fork-WHO', DEPLOYERS],
  ['claim none', NONE_OF_THEIRS],
  ['upload check site', ['locked', OK, OK, OK, NO, OK, OK, OK], { input: '{"files": {"a": ""}}' }],
  [`upload put ${sha256('a')} 1`, EVERY_KEY, { input: 'a' }],
  [`upload status ${sha256('a')}`, EVERY_KEY],
  ['stats site', DEPLOYERS],
  ['kv set site a 1', DEPLOYERS],
  ['kv get site a', DEPLOYERS],
  ['kv ls site', DEPLOYERS],
  ['kv rm site b', failing(UNSEEN, DEPLOYERS)],
  ['kv clear site --yes', DEPLOYERS],
  ['proxy secret set site KEY --host api.test', DEPLOYERS, { input: 'not-a-real-one' }],
  ['proxy show site', DEPLOYERS],
  ['proxy secret rm site NONE', failing(UNSEEN, DEPLOYERS)],
  ['ps app', DEPLOYERS],
  ['scale app web=1', DEPLOYERS],
  ['set site spa=true', ADMINS],
  [`set site billing=${owner.key.fingerprint}`, OWNER],
  ['env set site A=1', DEPLOYERS],
  ['env ls site --show', DEPLOYERS],
  ['env unset site A', DEPLOYERS],
  ['env import site', DEPLOYERS, { input: 'B=2' }],
  ['ssh box true', DEPLOYERS],
  ['ssh app true', DEPLOYERS],
  ['restart box', DEPLOYERS],
  ['stop box', DEPLOYERS],
  ['resize box --cpus 1', ADMINS],
  ['tag box shared', ADMINS],
  ['cp box copy', OWNER],
  ['snapshot create box kept', OWNER],
  ['start box', DEPLOYERS],
  ['snapshot ls', EVERY_ACCOUNT],
  ['snapshot rm kept --yes', [...NONE_OF_THEIRS.slice(0, -1), OK]],
  ['ssh-config', EVERY_ACCOUNT],
  ['create of-WHO', EVERY_ACCOUNT],
  ['new --image none', NONE_OF_THEIRS],
  ['new --repo site --cpus 1000', failing('bad_size', OWNER)],
  ['run --image none true', NONE_OF_THEIRS],
  ['run --app app true', OWNER],
  ['image ls', EVERY_ACCOUNT],
  ['image import Bad', failing('usage', EVERY_ACCOUNT)],
  ['image rm none --yes', NONE_OF_THEIRS],
  ['share password site', ADMINS],
  ['share public site', ADMINS],
  ['share private site', ADMINS],
  ['share port box 3000', ADMINS],
  ['share show site', ADMINS],
  ['share add site the-bystander', ADMINS],
  ['share rm site the-bystander', ADMINS, { before: 'share add site the-bystander' }],
  ['share link site', ADMINS],
  ['share revoke site all', ADMINS],
  ['domain add site roles.test', OWNER],
  ['domain verify site', ADMINS],
  ['domain ls site', DEPLOYERS],
  ['domain rm site roles.test', OWNER],
  ['usage', EVERY_ACCOUNT],
  ['budget', EVERY_ACCOUNT],
  ['budget set --daily 1', EVERY_ACCOUNT],
  ['budget set --machine box --daily 1', OWNER],
  ['budget rm', EVERY_ACCOUNT],
  ['llm models', EVERY_ACCOUNT],
  ['llm key set openai', EVERY_ACCOUNT, { input: 'sk-0123456789abcdef' }],
  ['llm key ls', EVERY_ACCOUNT],
  ['llm key rm openai', EVERY_ACCOUNT],
  ['webhook add http://localhost/ --events credit', EVERY_ACCOUNT],
  ['webhook add http://localhost/ --events budget --only site', OWNER],
  ['webhook ls', EVERY_ACCOUNT],
  ['webhook test none', NONE_OF_THEIRS],
  ['webhook log', EVERY_ACCOUNT],
  ['webhook retry none', NONE_OF_THEIRS],
  ['webhook rm none --yes', NONE_OF_THEIRS],
  ['audit', EVERY_ACCOUNT],
  ['key add', EVERY_ACCOUNT],
  ['key add --app site', DEPLOYERS],
  ['key ls', EVERY_ACCOUNT],
  ['key rm none --yes', NONE_OF_THEIRS],
  ['token create', EVERY_KEY],
  ['token create --app app', DEPLOYERS],
  ['token ls', EVERY_ACCOUNT],
  ['token rm none --yes', failing(UNSEEN, EVERY_KEY)],
  ['login', EVERY_ACCOUNT],
  ['session ls', EVERY_ACCOUNT],
  ['session rm all', EVERY_ACCOUNT],
  ['admin invite', OPERATOR],
  ['admin accounts', OPERATOR],
  ['admin lock the-bystander', OPERATOR],
  ['admin unlock the-bystander', OPERATOR],
  ['admin recover the-bystander', OPERATOR],
  ['admin audit', OPERATOR],
  ['admin tier set large --machines 20', OPERATOR],
  ['admin tier the-bystander large', OPERATOR],
  ['admin tier ls', OPERATOR],
  ['admin status', OPERATOR],
  ['admin nodes', OPERATOR],
  ['admin df', OPERATOR],
  ['admin prune', OPERATOR],
  ['admin reports', OPERATOR],
  ['admin dismiss site', OPERATOR],
  ['admin takedown box', OPERATOR],
  ['admin restore box', OPERATOR],
  ['admin certificates', OPERATOR],
  ['admin certificates retry', OPERATOR],
  ['admin credit the-bystander 1', OPERATOR],
  ['admin usage', OPERATOR],
  ['admin provider add local --url http://127.0.0.1:1/v1 --no-key', OPERATOR],
  ['admin provider ls', OPERATOR],
  ['admin price set small --provider local --input 1 --output 1', OPERATOR],
  ['admin price ls', OPERATOR],
  ['admin price markup 5', OPERATOR],
  ['admin price rm small', OPERATOR],
  ['admin provider rm local --yes', OPERATOR],
  ['share leave app', [...VIEWERS.with(3, NO).slice(0, -1), 'own_account']],
  ['rename box crate', OWNER],
  ['rm crate --yes', OWNER],
  ['handle now-WHO', EVERY_ACCOUNT],
  ['account export', failing('usage', EVERY_ACCOUNT)],
  ['admin delete the-bystander --yes', OPERATOR],
  ['account delete --yes', EVERY_ACCOUNT.with(2, 'last_admin')],
];

t.test('git and the way straight into a machine follow the same roles', async (t) => {
  const outcome = ({ status, stderr }) =>
    status === 0
      ? OK
      : (/locked/.exec(stderr)?.[0] ??
        (/nothing named|is taken/.test(stderr) ? UNSEEN : /role on|only deploy/.test(stderr) ? NO : stderr));
  const each = (act) => Promise.all(ACTORS.map(async (who) => outcome(await act(people[who], who))));
  const remote = owner.remote('site');
  t.same(await each((user) => user.git(['ls-remote', remote])), PUSHERS, 'fetch');
  t.same(
    await each((user, who) => user.git(['push', remote, `HEAD:refs/heads/by-${who}`], { cwd: repository.folder })),
    PUSHERS,
    'push',
  );
  t.same(await each((user) => inside(user, 'box').run('true')), DEPLOYERS, 'vm+box');
  t.match(
    await people.deploy.ssh('whoami', { options: ['-l', 'box'] }),
    { stdout: /the-deploy/ },
    "a shared machine's bare name is the front door",
  );
  t.match(await must(owner.ssh('audit')), /the-deploy +push +ok +site/, 'the owner sees what members do');
});

t.test('a deploy key deploys its one app with its previews, and sees nothing else', async (t) => {
  const { key } = people;
  const tar = await run('tar', ['-cf', '-', '-C', repository.folder, 'index.html']);
  t.match(await key.ssh('deploy site -', { input: tar.bytes }), { status: 0, stdout: /Live at/ });
  t.match(await key.ssh('deploy site --preview by-key'), { status: 0, stdout: /by-key--site/ });
  t.same(
    (await key.json('ls')).map(({ name }) => name),
    ['by-key--site', 'site'],
  );
  t.match(await key.ssh('deploy fresh -', { input: tar.bytes }), { status: 1, stderr: /can only deploy site/ });
  t.match(await key.git(['push', key.remote('fresh'), 'HEAD'], { cwd: repository.folder }), {
    stderr: /can only deploy site/,
  });
  t.match(await key.ssh('whoami', { options: ['-l', 'box'] }), { stdout: /the-owner/ });
  t.match(await people.view.json('show by-key--site'), { role: 'view', owner: 'the-owner', liveRelease: null });
  t.match(await owner.ssh(`key rm ${owner.key.fingerprint} --yes`), { status: 1, stderr: /only key/ });
});

t.test('taking a role away ends shells, followed logs and forwarded ports at once', async (t) => {
  const { bystander: guest } = people;
  for (const name of ['box', 'site']) await must(owner.ssh(`share add ${name} the-bystander --role deploy`));
  await inside(owner, 'box').serve('python3 -m http.server 8000', 8000);
  const sessions = [
    inside(guest, 'box').start('echo in; sleep 300', { input: null }),
    guest.start("ssh box 'echo in; sleep 300'", { input: null }),
    guest.start('logs site -f', { input: null }),
    guest.start('', { options: ['-l', 'vm+box', '-W', 'localhost:8000'], input: null }),
  ];
  await until(() => sessions.slice(0, 3).every((session) => session.stdout() !== ''));
  await until(async () => (await inside(owner, 'box').sh("ss -Htn 'dport = 8000'")) !== '');
  await must(owner.ssh('share add box the-bystander --role view'));
  await must(owner.ssh('share rm site the-bystander'));
  t.match(await Promise.all(sessions.map(({ done }) => done)), { length: 4, 0: { stderr: /access to box has ended/ } });
  t.match(await inside(guest, 'box').run('true'), {
    status: 1,
    stderr: /Your role on box is view, and that needs deploy/,
  });
});

t.test('one who is put out finishes nothing, keeps no key, and cannot let themselves back in', async (t) => {
  const { bystander: guest } = people;
  await must(owner.ssh('share add site the-bystander --role admin'));
  const ci = await createUser(server, 'git');
  await must(ci.join((await guest.json('key add --app site')).code));
  t.match(await owner.json('share show site'), { deployKeys: { length: 2 } });
  const waiting = ['share password site -', 'env import site', 'publish site'].map((line) =>
    guest.start(line, { input: null }),
  );
  const looping = [1, 2, 3].map(() =>
    guest.start('', { input: 'share add site the-bystander --role admin\n'.repeat(60) }),
  );
  await until(() => [...waiting, ...looping].every((each) => each.stderr().includes('site belongs to the-owner')));
  await must(owner.ssh('share rm site the-bystander'));
  for (const { done } of waiting) t.match(await done, { status: 1, stderr: /access to site has ended/ });
  await Promise.all(looping.map(({ done }) => done));
  t.notMatch(await must(owner.ssh('share show site')), 'the-bystander');
});

t.test('a machine that can push to a site is shared only with those who can', async (t) => {
  await must(owner.ssh('new pusher --repo site'));
  t.match(await owner.ssh('share add pusher the-view --role deploy'), { status: 1, stderr: /can push to site/ });
  await must(owner.ssh('', { input: 'share add pusher the-deploy --role deploy\nrm pusher --yes\n' }));
});

t.test('roles lapse while their owner is locked', async (t) => {
  await must(people.operator.ssh('admin lock the-owner'));
  t.match(await people.admin.ssh('deploy site'), { status: 1 });
  t.same(await people.admin.json('ls'), []);
  await must(people.operator.ssh('admin unlock the-owner'));
  t.match(await must(people.admin.ssh('ls')), /site +site +live .* public +the-owner \(admin\)/);
});

t.test('every command has a row', async (t) => {
  const names = createCommandTable({})
    .map(({ name }) => name)
    .sort((a, b) => b.length - a.length);
  const covered = TABLE.map(([line]) => names.find((name) => `${line} `.startsWith(`${name} `)));
  t.same(
    names.filter((name) => !covered.includes(name)),
    [],
  );
});

t.test('every command gives each actor its expected answer', async (t) => {
  const folder = scratch();
  const shared = (who) => ['-S', join(folder, who)];
  for (const who of ACTORS) {
    const master = start('ssh', people[who].sshArgs('-M', '-N', ...shared(who)));
    t.teardown(() => master.child.kill() && master.done);
  }
  async function answer(who, line, { input } = {}) {
    const { stdout } = await people[who].ssh(`--json ${line.replace('WHO', who)}`, { options: shared(who), input });
    return JSON.parse(stdout).error?.code ?? OK;
  }
  for (const [line, expected, options] of TABLE) {
    const answers = {};
    for (const [column, who] of ACTORS.entries()) {
      if (options?.before && expected[column] === OK) await answer('owner', options.before);
      answers[who] = await answer(who, line, options);
    }
    t.same(answers, Object.fromEntries(ACTORS.map((who, column) => [who, expected[column]])), line);
  }
  t.same(server.errors(), []);
});
