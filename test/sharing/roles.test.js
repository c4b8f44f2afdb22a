import t from 'tap';
import { inside } from '../support/machines.js';
import { must, run, until } from '../support/run.js';
import { createUser } from '../support/user.js';
import {
  ACTORS,
  createAccount,
  DEPLOYERS,
  FORBIDDEN,
  NOT_FOUND,
  OK,
  PUSHERS,
  startServerWithActors,
} from './actors.js';

const { server, users, repository } = await startServerWithActors(t);
const { owner } = users;

t.test('git and direct SSH to a machine follow the same roles as commands', async (t) => {
  const outcome = ({ status, stderr }) =>
    status === 0
      ? OK
      : (/locked/.exec(stderr)?.[0] ??
        (/nothing named|is taken/.test(stderr) ? NOT_FOUND : /role on|only deploy/.test(stderr) ? FORBIDDEN : stderr));
  const each = (act) => Promise.all(ACTORS.map(async (who) => outcome(await act(users[who], who))));
  const remote = owner.remote('site');
  t.same(await each((user) => user.git(['ls-remote', remote])), PUSHERS, 'fetch');
  t.same(
    await each((user, who) => user.git(['push', remote, `HEAD:refs/heads/by-${who}`], { cwd: repository.folder })),
    PUSHERS,
    'push',
  );
  t.same(await each((user) => inside(user, 'box').run('true')), DEPLOYERS, 'vm+box');
  t.match(
    await users.deploy.ssh('whoami', { options: ['-l', 'box'] }),
    { stdout: /the-deploy/ },
    "a shared machine's bare name as the login runs Berth's commands",
  );
  t.match(await must(owner.ssh('audit')), /the-deploy +push +ok +site/, 'the owner sees what members do');
});

t.test('a deploy key deploys its one app with its previews, and sees nothing else', async (t) => {
  const { key } = users;
  const tar = await run('tar', ['-cf', '-', '-C', repository.folder, 'index.html']);
  t.match(await key.ssh('deploy site -', { input: tar.bytes }), { status: 0, stdout: /Live at/ });
  await must(key.git(['push', key.remote('site'), 'HEAD:refs/heads/draft'], { cwd: repository.folder }));
  t.match(await key.ssh('deploy site --preview draft'), { status: 0, stdout: /draft--site/ });
  t.same(
    (await key.json('ls')).map(({ name }) => name),
    ['draft--site', 'site'],
  );
  t.match(await key.ssh('deploy fresh -', { input: tar.bytes }), { status: 1, stderr: /can only deploy site/ });
  t.match(await key.git(['push', key.remote('fresh'), 'HEAD'], { cwd: repository.folder }), {
    stderr: /can only deploy site/,
  });
  t.match(await key.ssh('whoami', { options: ['-l', 'box'] }), { stdout: /the-owner/ });
  t.match(await users.view.json('show draft--site'), { role: 'view', owner: 'the-owner', liveRelease: null });
  t.match(await owner.ssh(`key rm ${owner.key.fingerprint} --yes`), { status: 1, stderr: /only key/ });
});

t.test('removing a role immediately closes shells, followed logs and forwarded ports', async (t) => {
  const member = await createAccount(server, 'the-demoted');
  for (const name of ['box', 'site']) await must(owner.ssh(`share add ${name} the-demoted --role deploy`));
  await inside(owner, 'box').serve('python3 -m http.server 8000', 8000);
  const sessions = [
    inside(member, 'box').start('echo in; sleep 300', { input: null }),
    member.start("ssh box 'echo in; sleep 300'", { input: null }),
    member.start('logs site -f', { input: null }),
    member.start('', { options: ['-l', 'vm+box', '-W', 'localhost:8000'], input: null }),
  ];
  await until(() => sessions.slice(0, 3).every((session) => session.stdout() !== ''));
  await until(async () => (await inside(owner, 'box').sh("ss -Htn 'dport = 8000'")) !== '');
  await must(owner.ssh('share add box the-demoted --role view'));
  await must(owner.ssh('share rm site the-demoted'));
  t.match(await Promise.all(sessions.map(({ done }) => done)), { length: 4, 0: { stderr: /access to box has ended/ } });
  t.match(await inside(member, 'box').run('true'), {
    status: 1,
    stderr: /Your role on box is view, and that needs deploy/,
  });
});

t.test('a removed member loses their running commands and deploy keys, and cannot add themselves again', async (t) => {
  const member = await createAccount(server, 'the-removed');
  await must(owner.ssh('share add site the-removed --role admin'));
  const ci = await createUser(server, 'git');
  await must(ci.join((await member.json('key add --app site')).code));
  t.match(await owner.json('share show site'), { deployKeys: { length: 2 } });
  const waiting = ['share password site -', 'env import site', 'publish site'].map((line) =>
    member.start(line, { input: null }),
  );
  const looping = [1, 2, 3].map(() =>
    member.start('', { input: 'share add site the-removed --role admin\n'.repeat(60) }),
  );
  await until(() => [...waiting, ...looping].every((each) => each.stderr().includes('site belongs to the-owner')));
  await must(owner.ssh('share rm site the-removed'));
  for (const { done } of waiting) t.match(await done, { status: 1, stderr: /access to site has ended/ });
  await Promise.all(looping.map(({ done }) => done));
  t.notMatch(await must(owner.ssh('share show site')), 'the-removed');
});

t.test('a machine that can push to a site can be shared only with users who can push to it too', async (t) => {
  await must(owner.ssh('new pusher --repo site'));
  t.match(await owner.ssh('share add pusher the-view --role deploy'), { status: 1, stderr: /can push to site/ });
  await must(owner.ssh('', { input: 'share add pusher the-deploy --role deploy\nrm pusher --yes\n' }));
});

t.test('roles are suspended while the owner is locked', async (t) => {
  await must(users.operator.ssh('admin lock the-owner'));
  t.match(await users.admin.ssh('deploy site'), { status: 1 });
  t.same(await users.admin.json('ls'), []);
  await must(users.operator.ssh('admin unlock the-owner'));
  t.match(await must(users.admin.ssh('ls')), /site +site +live .* public +the-owner \(admin\)/);
});

t.test('the server has logged no errors', async (t) => {
  t.same(server.errors(), []);
});
