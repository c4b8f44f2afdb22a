import { chmodSync, mkdirSync, readFileSync } from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { must, run, scratch, until, writeFiles } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { createUser, makeKey } from '../test/support/user.js';
import { freePort, interleaved, row, startPeer, timed, whole } from './support.js';

const ROUNDS = 21;
const FILES_IN_A_FOLDER = 100;
const CHANGED = 'section-0/page-0.html';

function pages(count) {
  const page = (index) => [
    `section-${Math.floor(index / FILES_IN_A_FOLDER)}/page-${index}.html`,
    `<p>Page ${index} of ${count}</p>\n`.repeat(80),
  ];
  return { 'index.html': 'home', ...Object.fromEntries(Array.from({ length: count - 1 }, (_, index) => page(index))) };
}

/** The usual home-made deploy: sshd, a bare repository, and a hook that checks the branch out. No PAM. */
async function startOpenSsh(scope, key) {
  const [folder, port, hostKey] = [scratch(), await freePort(), await makeKey()];
  await must(run('git', ['init', '--bare', '-b', 'main', join(folder, 'site.git')]));
  writeFiles(folder, {
    'www/.keep': '',
    'site.git/hooks/post-receive': `#!/bin/sh\ngit --work-tree=${folder}/www checkout -q -f main\n`,
    sshd_config: `ListenAddress 127.0.0.1:${port}\nHostKey ${hostKey.file}\nAuthorizedKeysFile ${key.file}.pub\nStrictModes no\nPidFile none\nSetEnv HOME=${folder}\n`,
  });
  chmodSync(join(folder, 'site.git/hooks/post-receive'), 0o755);
  if (process.getuid() === 0) mkdirSync('/run/sshd', { recursive: true });
  await startPeer(scope, port, ['/usr/sbin/sshd', '-D', '-e', '-f', join(folder, 'sshd_config')]);
  return { remote: `ssh://${userInfo().username}@localhost:${port}${folder}/site.git`, www: join(folder, 'www') };
}

/** From `git push` starting to its exit, with one file changed. Each push is checked to be live. */
export async function* push(scope) {
  const berth = await startServer(scope);
  const user = await createUser(berth, 'bench');
  const peer = await startOpenSsh(scope, user.key);
  const [small, large] = [await user.site('small', pages(1000)), await user.site('large', pages(10_000))];
  const plain = await user.repository('unused', pages(1000));

  // Left to itself OpenSSH picks a slower key exchange than Berth offers, which would flatter Berth.
  const env = {
    ...user.env,
    GIT_SSH_COMMAND: `${user.env.GIT_SSH_COMMAND} -o HostKeyAlias=peer -o KexAlgorithms=curve25519-sha256`,
  };
  const pushToPeer = () => user.git(['push', peer.remote, 'main'], { cwd: plain.folder, env });
  await must(pushToPeer());
  const compressed = async () =>
    (await must(run('find', [join(berth.data, 'storage/compressed'), '-name', '*.br']))).split('\n').length;
  await until(async () => (await sleep(1000, compressed())) > 10_998, 'background compression to end', 300);

  const contestant = (repository, send, readBack) => async (round) => {
    await repository.commit({ [CHANGED]: `round ${round}` });
    const took = await timed(() => must(send()));
    if ((await readBack()) !== `round ${round}`) throw new Error('The push was not live when it returned.');
    return took;
  };
  const ms = await interleaved(ROUNDS, {
    small: contestant(small, small.push, () => berth.text('small', `/${CHANGED}`)),
    large: contestant(large, large.push, () => berth.text('large', `/${CHANGED}`)),
    peer: contestant(plain, pushToPeer, () => readFileSync(join(peer.www, CHANGED), 'utf8')),
  });
  yield row(
    'One-file push to 1,000 files, against OpenSSH with a hook',
    `${whole(ms.small)} and ${whole(ms.peer)} ms`,
    ms.small / ms.peer,
    ['<=', 1],
  );
  yield row(
    'The same push to 10,000 files, against 1,000',
    `${whole(ms.large)} and ${whole(ms.small)} ms`,
    ms.large / ms.small,
    ['<=', 1.5],
  );
}
