import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { must, run, scratch, start, writeFiles } from './run.js';

export async function makeKey(...options) {
  const file = join(scratch(), 'key');
  await must(
    run('ssh-keygen', [
      '-q',
      '-N',
      '',
      '-C',
      'test',
      '-f',
      file,
      ...(options.length > 0 ? options : ['-t', 'ed25519']),
    ]),
  );
  const fingerprint = (await must(run('ssh-keygen', ['-l', '-f', file]))).split(' ')[1];
  return { file, fingerprint, public: readFileSync(`${file}.pub`, 'utf8').trim() };
}

/** Creates a local repository that `user` pushes to the site `name`. */
async function createRepository(user, name, files, { branch = 'main', init = [] } = {}) {
  const folder = scratch();
  const git = (...args) => user.git(args, { cwd: folder });
  const repository = {
    folder,
    git,
    async commit(changed, message = 'Change') {
      writeFiles(folder, changed);
      await must(git('add', '-A', '-f'));
      await must(git('commit', '-q', '--allow-empty', '-m', message));
      return (await must(git('rev-parse', 'HEAD'))).trim();
    },
    push: (...args) => git('push', user.remote(name), ...(args.length > 0 ? args : ['HEAD'])),
    startPush: (env) =>
      start('git', ['push', user.remote(name), 'HEAD'], { cwd: folder, env: { ...user.env, ...env }, detached: true }),
    async deploy(changed) {
      await repository.commit(changed);
      return repository.push();
    },
  };
  await must(git('init', '-q', '-b', branch, ...init));
  repository.first = await repository.commit(files, 'First');
  return repository;
}

/** Creates a user who runs the real ssh and git clients. They offer `keys` in order, or else one new key. */
export async function createUser(server, login, keys) {
  const offered = keys ?? [await makeKey()];
  const home = scratch();
  const config = join(home, 'ssh_config');
  const lines = [
    `User ${login}`,
    'HostName 127.0.0.1',
    ...offered.map((key) => `IdentityFile ${key.file}`),
    'IdentitiesOnly yes',
    'IdentityAgent none',
    `UserKnownHostsFile ${join(home, 'known_hosts')}`,
    'HostKeyAlias berth',
    'StrictHostKeyChecking accept-new',
  ];
  writeFileSync(config, `${lines.join('\n')}\n`);
  writeFileSync(join(home, '.gitconfig'), `[user]\nname = ${login}\nemail = ${login}@example.test\n`);

  const user = {
    key: offered[0],
    home,
    config,
    env: { HOME: home, GIT_CONFIG_NOSYSTEM: '1', GIT_SSH_COMMAND: `ssh -F ${config}` },
    sshArgs: (...options) => ['-F', config, '-p', String(server.ports.ssh), ...options, 'localhost'],
    start: (line, { options = [], ...rest } = {}) =>
      start('ssh', [...user.sshArgs(...options), ...(line ? ['--', line] : [])], rest),
    ssh: (line, options) => user.start(line, options).done,
    json: async (line) => JSON.parse(await must(user.ssh(`${line} --json`))),
    join: (words) => user.ssh(words, { options: ['-l', 'join'] }),
    git: (args, options) => run('git', args, { env: user.env, ...options }),
    remote: (name) => `ssh://localhost:${server.ports.ssh}/${name}`,
    repository: (name, files, options) => createRepository(user, name, files, options),
    /** Creates a repository and pushes it. `output` is what the push printed. */
    async site(name, files, options) {
      const repository = await user.repository(name, files, options);
      const pushed = await repository.push();
      await must(pushed);
      return Object.assign(repository, { output: pushed.stderr });
    },
  };
  return user;
}

export async function createAdmin(server) {
  const admin = await createUser(server, 'operator');
  await must(admin.join(`${server.adminCode} operator`));
  return admin;
}
