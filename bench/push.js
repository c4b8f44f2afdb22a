import { chmodSync, mkdirSync, readFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { must, run, scratch, writeFiles } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { createUser, makeKey } from '../test/support/user.js';
import { formatFigure, formatRow, freePort, interleaved, startPeer, timed } from './support.js';

const ROUNDS = 21;
const FILES_IN_A_FOLDER = 100;
const CHANGED = 'section-0/page-0.html';

/**
 * Returns the files of a site with `count` pages. Two sites share content only if their `count` and `mark` are equal.
 */
export function sitePages(count, mark = '') {
  const page = (index) => [
    `section-${Math.floor(index / FILES_IN_A_FOLDER)}/page-${index}.html`,
    `<p>Page ${index} of ${count} ${mark}</p>\n`.repeat(80),
  ];
  return { 'index.html': 'home', ...Object.fromEntries(Array.from({ length: count - 1 }, (_, index) => page(index))) };
}

/**
 * Starts the usual do-it-yourself deploy setup: sshd without PAM, a bare repository, and a hook that checks out the
 * branch.
 */
async function startOpenSsh(scope, user) {
  const [folder, port, hostKey] = [scratch(), await freePort(), await makeKey()];
  writeFiles(folder, {
    sshd_config: `ListenAddress 127.0.0.1:${port}\nHostKey ${hostKey.file}\nAuthorizedKeysFile ${user.key.file}.pub\nStrictModes no\nPidFile none\nSetEnv HOME=${folder}\n`,
  });
  if (process.getuid() === 0) mkdirSync('/run/sshd', { recursive: true });
  await startPeer(scope, port, ['/usr/sbin/sshd', '-D', '-e', '-f', join(folder, 'sshd_config')]);
  // By default OpenSSH picks a slower key exchange than Berth offers, which would favor Berth.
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
  const createPeerSite = await startOpenSsh(scope, user);
  return {
    /** Restarting drops the compression queue, which would slow the next measurement. */
    restart: () => berth.stop().then(() => berth.start()),
    peerSite: async (files) => createPeerSite(await user.repository('unused', files)),
    ownSite: async (name, files) => ({
      ...(await user.repository(name, files)),
      // This skips TLS, because the peer's file is read straight from disk.
      read: async () => (await berth.get(name, `/${CHANGED}`, { secure: false })).text,
    }),
  };
}

/** Measures the time from starting `git push` until the changed file has been read back. */
async function timePush(site, text) {
  await site.commit({ [CHANGED]: text });
  return timed(async () => {
    await must(site.push());
    if ((await site.read()) !== text) throw new Error('The push was not live when it returned.');
  });
}

async function timeOneFilePushes({ restart }, sites) {
  for (const site of Object.values(sites)) await must(site.push());
  await must(run('sync', []));
  await restart();
  const measurements = Object.entries(sites).map(([name, site]) => [
    name,
    (round) => timePush(site, `${name} ${round}`),
  ]);
  return interleaved(ROUNDS, Object.fromEntries(measurements));
}

const comparisonRow = (title, own, other, maxRatio) =>
  formatRow(title, `${formatFigure(own)} and ${formatFigure(other)} ms`, own / other, ['<=', maxRatio]);

export async function* push(scope) {
  const setup = await setUp(scope);
  const sites = { own: await setup.ownSite('site', sitePages(1000)), peer: await setup.peerSite(sitePages(1000)) };
  const ms = await timeOneFilePushes(setup, sites);
  yield comparisonRow('One-file push to 1,000 files, against OpenSSH with a hook', ms.own, ms.peer, 0.7);
}

export async function* largePush(scope) {
  const setup = await setUp(scope);
  const sites = {};
  for (const count of [1000, 10_000, 100_000]) sites[count] = await setup.ownSite(`site-${count}`, sitePages(count));
  const ms = await timeOneFilePushes(setup, sites);
  yield comparisonRow('One-file push to 10,000 files, against 1,000', ms[10_000], ms[1000], 1.5);
  yield comparisonRow('One-file push to 100,000 files, against 1,000', ms[100_000], ms[1000], 5);
}

export async function* firstPush(scope) {
  const { ownSite, peerSite, restart } = await setUp(scope);
  async function timeFirstPush(pendingSite) {
    const site = await pendingSite;
    await must(run('sync', []));
    return timePush(site, 'first');
  }
  const ms = await interleaved(5, {
    own: (round) => timeFirstPush(ownSite(`site-${round}`, sitePages(10_000, round))).finally(restart),
    peer: (round) => timeFirstPush(peerSite(sitePages(10_000, round))),
  });
  yield comparisonRow('First push of 10,000 files, against OpenSSH with a hook', ms.own, ms.peer, 1.5);
}
