import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startAppServer, untilBorrowed, webApp } from '../support/apps.js';
import { machineFolders } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run, until } from '../support/run.js';
import { createAdmin } from '../support/user.js';

const server = await startAppServer(t, { BERTH_LIMIT_RELEASES: '3' });
const user = await createAdmin(server);
const blobs = join(server.data, 'storage/blobs');
const text = (word) => `${word} `.repeat(200);
const hashOf = (word) => createHash('sha256').update(text(word)).digest('hex');
const stored = (word) => existsSync(join(blobs, hashOf(word).slice(0, 2), hashOf(word)));
const age = () => must(run('find', [blobs, '-type', 'f', '-exec', 'touch', '-c', '-d', '1 day ago', '{}', '+']));
const prune = () => user.json('admin prune --yes');
const numbers = async (name) => (await user.json(`releases ${name}`)).map(({ number }) => number);

t.test('the live release and the last working ones are kept, and only what they refer to', async (t) => {
  const repository = await user.site('blog', { 'index.html': text('v1'), 'deep/kept.txt': text('kept') });
  await until(
    async () => (await server.get('blog', '/', { headers: { 'accept-encoding': 'br' } })).headers['content-encoding'],
  );
  for (const word of ['v2', 'v3', 'v4', 'v5']) await must(repository.deploy({ 'index.html': text(word) }));
  t.same(await numbers('blog'), [5, 4, 3]);
  for (const _ of [6, 7, 8, 9]) await repository.deploy({ 'index.html': null });
  t.same(await numbers('blog'), [9, 8, 7, 5, 4, 3], 'failures do not push out what could be rolled back to');
  t.same(await server.sql('select 1 from logs where release in (1, 2, 6)'), []);

  await prune();
  t.ok(stored('v1'), 'what was written lately is left');
  await age();
  t.match(await user.json('admin prune'), noExtraItems({ dryRun: true, items: [{ name: 'file contents' }] }));
  t.ok(stored('v1'));
  await prune();
  t.same(['v1', 'v2', 'v3', 'v5', 'kept'].map(stored), [false, false, true, true, true]);
  t.notOk(existsSync(join(server.data, 'storage/compressed', hashOf('v1').slice(0, 2), `${hashOf('v1')}.br`)));
  await must(user.ssh('rollback blog 3'));
  t.equal(await server.text('blog', '/deep/kept.txt'), text('kept'));
  await must(repository.deploy({ 'index.html': text('v1') }));
  t.equal((await server.get('blog', '/', { headers: { 'accept-encoding': 'br' } })).status, 200);
});

t.test('collecting takes nothing from a deploy that is under way', async (t) => {
  const old = await user.site('old', { 'index.html': text('shared') });
  await must(user.ssh('rm old --yes'));
  await age();
  // This deploy finds the unwanted blob already there, and is then held just short of going live.
  const client = await server.connect();
  await client.query(`create function stall() returns trigger language plpgsql as $$ begin perform pg_advisory_xact_lock(1); return new; end $$;
    create trigger stall before update of live_release on apps for each row execute function stall(); select pg_advisory_lock(1)`);
  const pushing = old.startPush();
  await until(() => pushing.stderr().includes('Static site'));
  await prune();
  await client.end();
  await must(pushing.done);
  t.equal(await server.text('old'), text('shared'));
});

t.test("an app's bundle and image are kept for as long as a release has them", async (t) => {
  const repository = await user.site('shop', webApp('v1'));
  await must(repository.deploy({ version: 'v2' }));
  await age();
  await prune();
  await must(user.ssh('rollback shop'));
  t.equal(await server.text('shop'), 'v1');

  for (const name of ['shop', 'blog', 'old']) await must(user.ssh(`rm ${name} --yes`));
  await age();
  await prune();
  t.equal(await must(run('find', [blobs, '-type', 'f'])), '');
  t.same(server.errors(), []);
});

t.test('a volume is not removed just because the database does not know its app', async (t) => {
  await user.site('notes', webApp('v1', { 'berth.json': '{"volume": true, "build": "true"}' }));
  await must(user.ssh('stop notes'));
  await untilBorrowed(server, 0);
  await server.sql('delete from apps');
  await prune();
  t.same(
    ['volumes', 'build-caches'].map((kind) => machineFolders(server, kind).length),
    [1, 0],
  );
});
