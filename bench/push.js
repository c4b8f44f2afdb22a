import { chmodSync, mkdirSync, readFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { must, run, scratch, writeFiles } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { createUser, makeKey } from '../test/support/user.js';
import { freePort, interleaved, row, startPeer, timed, whole } from './support.js';

const ROUNDS = 21;
const FILES_IN_A_FOLDER = 100;
const CHANGED = 'section-0/page-0.html';

/** No two such sites have a page in common, unless they have the same `count` and `mark`. */
export function pagesOf(count, mark = '') {
  const page = (index) => [
    `section-${Math.floor(index / FILES_IN_A_FOLDER)}/page-${index}.html`,
    `<p>Page ${index} of ${count} ${mark}</p>\n`.repeat(80),
  ];
  return { 'index.html': 'home', ...Object.fromEntries(Array.from({ length: count - 1 }, (_, index) => page(index))) };
}

/** The usual home-made deploy: sshd, a bare repository, and a hook that checks the branch out. No PAM. */
async function startOpenSsh(scope, user) {
  const [folder, port, hostKey] = [scratch(), await freePort(), await makeKey()];
  writeFiles(folder, {
    sshd_config: `ListenAddress 127.0.0.1:${port}\nHostKey ${hostKey.file}\nAuthorizedKeysFile ${user.key.file}.pub\nStrictModes no\nPidFile none\nSetEnv HOME=${folder}\n`,
  });
  if (process.getuid() === 0) mkdirSync('/run/sshd', { recursive: true });
  await startPeer(scope, port, ['/usr/sbin/sshd', '-D', '-e', '-f', join(folder, 'sshd_config')]);
  // Left to itself OpenSSH picks a slower key exchange than Berth offers, which would flatter Berth.
  const ssh = `${user.env.GIT_SSH_COMMAND} -o HostKeyAlias=peer -o KexAlgorithms=curve25519-sha256`;

  return async function siteFor(repository) {
    const [bare, www] = [scratch(), scratch()];
    await must(run('git', ['init', '--bare', '-b', 'main', bare]));
    writeFiles(bare, { 'hooks/post-receive': `#!/bin/sh\ngit --work-tree=${www} checkout -q -f main\n` });
    chmodSync(join(bare, 'hooks/post-receive'), 0o755);
    const remote = `ssh://${userInfo().username}@localhost:${port}${bare}`;
    const options = { cwd: repository.folder, env: { ...user.env, GIT_SSH_COMMAND: ssh } };
    return {
      ...repository,
      push: () => user.git(['push', remote, 'main'], options),
      read: () => readFileSync(join(www, CHANGED), 'utf8'),
    };
  };
}

async function setUp(scope) {
  const berth = await startServer(scope);
  const user = await createUser(berth, 'bench');
  const onPeer = await startOpenSsh(scope, user);
  return {
    /** That drops what is waiting to be compressed, which would slow whatever is timed next. */
    restart: () => berth.stop().then(() => berth.start()),
    peerSite: async (files) => onPeer(await user.repository('unused', files)),
    ownSite: async (name, files) => ({
      ...(await user.repository(name, files)),
      // Without TLS, since the peer's file is only read from its disk.
      read: async () => (await berth.get(name, `/${CHANGED}`, { secure: false })).text,
    }),
  };
}

/** From `git push` starting until the changed file has been read back. */
async function timePush(site, text) {
  await site.commit({ [CHANGED]: text });
  return timed(async () => {
    await must(site.push());
    if ((await site.read()) !== text) throw new Error('The push was not live when it returned.');
  });
}

async function oneFilePushes({ restart }, sites) {
  for (const site of Object.values(sites)) await must(site.push());
  await must(run('sync', []));
  await restart();
  const contestants = Object.entries(sites).map(([name, site]) => [
    name,
    (round) => timePush(site, `${name} ${round}`),
  ]);
  return interleaved(ROUNDS, Object.fromEntries(contestants));
}

const against = (what, own, other, most) =>
  row(what, `${whole(own)} and ${whole(other)} ms`, own / other, ['<=', most]);

export async function* push(scope) {
  const world = await setUp(scope);
  const sites = { own: await world.ownSite('site', pagesOf(1000)), peer: await world.peerSite(pagesOf(1000)) };
  const ms = await oneFilePushes(world, sites);
  yield against('One-file push to 1,000 files, against OpenSSH with a hook', ms.own, ms.peer, 0.7);
}

export async function* largePush(scope) {
  const world = await setUp(scope);
  const sites = {};
  for (const count of [1000, 10_000, 100_000]) sites[count] = await world.ownSite(`site-${count}`, pagesOf(count));
  const ms = await oneFilePushes(world, sites);
  yield against('One-file push to 10,000 files, against 1,000', ms[10_000], ms[1000], 1.5);
  yield against('One-file push to 100,000 files, against 1,000', ms[100_000], ms[1000], 5);
}

export async function* firstPush(scope) {
  const { ownSite, peerSite, restart } = await setUp(scope);
  async function first(making) {
    const site = await making;
    await must(run('sync', []));
    return timePush(site, 'first');
  }
  const ms = await interleaved(5, {
    own: (round) => first(ownSite(`site-${round}`, pagesOf(10_000, round))).finally(restart),
    peer: (round) => first(peerSite(pagesOf(10_000, round))),
  });
  yield against('First push of 10,000 files, against OpenSSH with a hook', ms.own, ms.peer, 1.5);
}
