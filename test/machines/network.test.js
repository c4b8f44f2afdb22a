import { once } from 'node:events';
import { join } from 'node:path';
import t from 'tap';
import { findIdRange } from '#src/machines/host/id-range.js';
import { CACHE } from '../support/machines.js';
import { must, ROOT, run, start } from '../support/run.js';
import { startServer } from '../support/server.js';

/** The first user id that a server running as root gives to machines. */
const ROOT_RANGE = '1900000000';

// The tests run in a network namespace with no outside route, so every address that they use is a local stand-in.
t.test('a guest cannot reach the host, another guest or a private network', async (t) => {
  const asRoot = process.getuid() === 0;
  const env = { BERTH_CACHE: CACHE, TAP_TIMEOUT: '550' };
  // As root of a user namespace, the server could not add a user for its own Postgres.
  if (!asRoot)
    env.DATABASE = `postgres://berth@/postgres?host=${join((await startServer(t, { BERTH_SECRET: '0'.repeat(64) })).data, 'postgres')}`;

  const command = [
    'sh',
    '-c',
    'echo; read -r _; exec "$@"',
    'sh',
    process.execPath,
    join(ROOT, 'test/machines/network-policy.js'),
  ];
  const inner = start('unshare', [...(asRoot ? [] : ['--user']), '--net', '--mount', ...command], { env, input: null });
  await once(inner.child.stdout, 'data');
  for (const [kind, own] of asRoot ? [] : Object.entries({ uid: process.getuid(), gid: process.getgid() })) {
    await must(
      run(`new${kind}map`, [inner.child.pid, 0, own, 1, ROOT_RANGE, (await findIdRange())[kind], 65_536].map(String)),
    );
  }
  inner.child.stdin.end('\n');
  const { status, stdout, stderr } = await inner.done;
  t.comment(stdout.match(/^\s*(not )?ok .*/gm)?.join('\n'));
  t.equal(status, 0, status === 0 ? 'all passed' : stdout + stderr);
});
