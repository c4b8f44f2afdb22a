import { chownSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { scratch } from '../support/run.js';
import { berth, startServer } from '../support/server.js';
import { createUser } from '../support/user.js';
import { corrupt, hashFiles } from './helpers.js';

t.test('a data folder from another version or user is refused and left unchanged', async (t) => {
  const server = await startServer(t);
  const dataPath = (name) => join(server.data, name);
  await (await createUser(server, 'git')).site('blog', { 'index.html': 'blog' });
  await server.stop();
  const stamp = JSON.parse(readFileSync(dataPath('format.json')));
  t.equal(stamp.format, 1);
  const stampWith = (change) => () => JSON.stringify({ ...stamp, ...change });
  const [serve, check, backup] = [['serve'], ['fsck'], ['backup', join(scratch(), 'file')]];
  const cases = [
    ['format.json', stampWith({ format: 2 }), [serve], /newer version of Berth, and was left as it is/],
    ['format.json', stampWith({ migration: '9999-future' }), [backup], /newer version of Berth/],
    ['format.json', () => '{', [check], /format.json is damaged.*\n.*remove that file/],
    [
      'format.json',
      stampWith({ migration: '0001-accounts-and-apps' }),
      [backup],
      /older version.*\nRun this command with that version/,
    ],
    ['postgres/PG_VERSION', () => '99\n', [serve], /from Postgres 99, which is not.*\nInstall postgresql-99/],
  ];
  for (const [name, change, commands, stderr] of cases)
    await t.test(`${name}: ${change()}`.trim(), async (t) => {
      corrupt(t, dataPath(name), change);
      const before = hashFiles(server.data);
      for (const args of commands) t.match(await berth(args, server.env), { status: 1, stderr });
      t.strictSame(hashFiles(server.data), before);
    });

  if (process.getuid() !== 0) return;
  chownSync(dataPath('server.json'), 65534, 65534);
  t.match(await berth(check, server.env), { status: 1, stderr: /run by another user.\n.*sudo -u '#65534'/ });
});
