import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect } from 'node:net';
import ssh2 from 'ssh2';
import t from 'tap';
import { must, run, until } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createAdmin, createUser, makeKey } from '../support/user.js';

const open = await startServer(t);
const invite = await startServer(t, { BERTH_SIGNUP: 'invite' });
const admin = await createAdmin(invite);
const hostKey = (server) => /Host key\s+(\S+)/.exec(server.running.stdout())[1];

t.test('every supported kind of key signs in under the fingerprint that ssh-keygen prints', async (t) => {
  for (const kind of ['ed25519', 'ecdsa -b 256', 'ecdsa -b 384', 'ecdsa -b 521']) {
    const user = await createUser(open, 'git', [await makeKey('-t', ...kind.split(' '))]);
    t.equal((await user.json('whoami')).fingerprint, user.key.fingerprint, kind);
  }
});

t.test('an RSA key is one identity with either SHA-2 signature, and SHA-1 is refused', async (t) => {
  const user = await createUser(open, 'rsa', [await makeKey('-t', 'rsa', '-b', '2048')]);
  const signInWith = (algorithm) =>
    user.ssh('whoami --json', { options: ['-vv', '-o', `PubkeyAcceptedAlgorithms=${algorithm}`] });
  for (const algorithm of ['rsa-sha2-256', 'rsa-sha2-512']) {
    const { stdout, stderr } = await signInWith(algorithm);
    t.match(JSON.parse(stdout), { handle: 'rsa', fingerprint: user.key.fingerprint });
    t.match(stderr, /server-sig-algs=<.*ecdsa-sha2-nistp521,rsa-sha2-512,/);
  }
  t.equal((await signInWith('ssh-rsa')).status, 255);
});

t.test('a short RSA key is skipped with the reason, and the next key is tried', async (t) => {
  const [weak, good] = [await makeKey('-t', 'rsa', '-b', '1024'), await makeKey()];
  const { stdout, stderr } = await (await createUser(open, 'git', [weak, good])).ssh('whoami');
  t.match(stderr, 'at least 2048 bits');
  t.match(stdout, good.fingerprint);
});

t.test('a certificate is skipped, so reissuing it cannot create a new identity', async (t) => {
  const [authority, key] = [await makeKey(), await makeKey()];
  const user = await createUser(open, 'certified', [key]);
  const seen = [];
  for (const serial of ['1', '2']) {
    await must(run('ssh-keygen', ['-q', '-s', authority.file, '-I', 'x', '-z', serial, `${key.file}.pub`]));
    seen.push(
      JSON.parse(await must(user.ssh('whoami --json', { options: ['-o', `CertificateFile=${key.file}-cert.pub`] }))),
    );
  }
  t.strictSame(seen, Array(2).fill({ handle: 'certified', fingerprint: key.fingerprint, admin: false, app: null }));
  t.match(await user.ssh('key add -', { input: readFileSync(`${key.file}-cert.pub`) }), {
    status: 1,
    stderr: /certificates are not/,
  });
});

t.test('a hardware key is skipped at sign-in, and explained when added', async (t) => {
  const field = (bytes) => Buffer.concat([Buffer.of(0, 0, 0, bytes.length), Buffer.from(bytes)]);
  const type = 'sk-ssh-ed25519@openssh.com';
  const line = `${type} ${Buffer.concat([field(type), field(Buffer.alloc(32, 7)), field('ssh:')]).toString('base64')}`;
  const [hardware, plain] = [await makeKey(), await makeKey()];
  await must(run('sh', ['-c', 'rm "$1"; cat > "$1.pub"', 'sh', hardware.file], { input: line }));
  const user = await createUser(open, 'git', [hardware, plain]);
  t.equal((await user.json('whoami')).fingerprint, plain.fingerprint);
  t.match(await user.ssh(`key add ${line}`), { status: 1, stderr: /Hardware-backed[\s\S]*ssh-keygen -t ed25519/ });
});

t.test('PuTTY signs in, runs commands and works as the transport for a push', async (t) => {
  const user = await createUser(open, 'putty');
  const ppk = `${user.key.file}.ppk`;
  await must(run('puttygen', [user.key.file, '-o', ppk]));
  const plink = ['-batch', '-hostkey', hostKey(open), '-i', ppk, '-l', 'putty'];
  const whoami = await must(
    run('plink', [...plink, '-P', `${open.ports.ssh}`, '127.0.0.1', 'whoami --json'], { env: user.env }),
  );
  t.equal(JSON.parse(whoami).fingerprint, user.key.fingerprint);

  const { folder } = await user.repository('putty', { 'index.html': 'by plink' });
  const env = { ...user.env, GIT_SSH_COMMAND: `plink ${plink.join(' ')}` };
  await must(user.git(['push', `ssh://127.0.0.1:${open.ports.ssh}/putty`, 'main'], { cwd: folder, env }));
  t.equal(await open.text('putty'), 'by plink');
});

t.test('with invitations, an unknown key is refused with advice and no password prompt', async (t) => {
  const stranger = await createUser(invite, 'stranger');
  const { status, stderr } = await stranger.ssh('whoami');
  t.equal(status, 255);
  t.match(stderr, 'Permission denied (publickey)');
  t.match(stderr, stranger.key.fingerprint);
  t.match(stderr, /IdentitiesOnly[\s\S]*join@localhost CODE/);
});

t.test('with invitations, a client moves on from an unknown key to a known one', async (t) => {
  const both = await createUser(invite, 'git', [await makeKey(), admin.key]);
  t.equal((await both.json('whoami')).handle, 'operator');
  t.equal((await admin.json('admin accounts')).length, 1);
});

t.test('with open sign-up the first key offered is used, and the output says which key that was', async (t) => {
  const owner = await createUser(open, 'owner');
  await owner.site('owned', { 'index.html': 'mine' });
  const otherKey = await makeKey();
  const withBothKeys = await createUser(open, 'owner', [otherKey, owner.key]);
  const { status, stderr } = await (await withBothKeys.repository('owned', { 'index.html': 'x' })).push();
  t.not(status, 0);
  t.match(stderr, /Made the account 'owner-\w+'/);
  t.match(stderr, /'owned' is taken.*\n.*IdentitiesOnly/);
  t.match(stderr, otherKey.fingerprint);
});

t.test('identity comes from the signature, not from the key that was offered', async (t) => {
  const [victim, signer] = [await makeKey(), await makeKey()];
  const parsed = (key) => ssh2.utils.parseKey(readFileSync(key.file));
  /** An agent that offers `offered` and signs everything with the signer's key. */
  const agent = (offered) =>
    Object.assign(new ssh2.BaseAgent(), {
      getIdentities: (done) => done(null, offered.map(parsed)),
      sign: (_key, data, _options, done) => done(null, parsed(signer).sign(data)),
    });
  const attempt = (offered) =>
    new ssh2.Client().connect({ host: '127.0.0.1', port: open.ports.ssh, username: 'x', agent: agent(offered) });

  await t.rejects(once(attempt([victim]), 'ready'), /authentication methods failed/);
  const client = attempt([victim, signer]);
  await once(client, 'ready');
  const channel = await new Promise((resolve) => client.exec('whoami --json', (_, opened) => resolve(opened)));
  t.equal(JSON.parse((await once(channel, 'data'))[0]).fingerprint, signer.fingerprint);
  client.end();
  t.same(await open.sql('select 1 from keys where fingerprint = $1', [victim.fingerprint]), []);
});

t.test('failed negotiations and resets close only their own connection', async (t) => {
  const user = await createUser(open, 'steady');
  await user.site('steady', { 'index.html': '1' });
  const follower = user.start('logs steady -f');
  await until(() => follower.stdout().includes('release 1'));

  await run('ssh-keyscan', ['-p', `${open.ports.ssh}`, '127.0.0.1']);
  t.equal((await user.ssh('ls', { options: ['-o', 'KexAlgorithms=diffie-hellman-group1-sha1'] })).status, 255);
  for (const bytes of ['', 'GET / HTTP/1.1\r\n\r\n', 'SSH-2.0-x\r\n', `SSH-2.0-x\r\n${'\xff'.repeat(500)}`]) {
    const socket = connect(open.ports.ssh, '127.0.0.1').on('error', () => {});
    await once(socket, 'data');
    await new Promise((resolve) => socket.write(bytes, 'latin1', resolve));
    socket.resetAndDestroy();
  }

  await must(user.ssh('deploy steady'));
  await until(() => follower.stdout().includes('release 2'));
  follower.child.kill();
  t.same(open.errors(), []);
});
