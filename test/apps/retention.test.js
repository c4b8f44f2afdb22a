import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { startAppServer, untilBorrowed, webApp } from '../support/apps.js';
import { machineFolders } from '../support/machines.js';
import { must, run, until } from '../support/run.js';
import { createAdmin } from '../support/user.js';

const server = await startAppServer(t, { BERTH_LIMIT_RELEASES: '3' });
const user = await createAdmin(server);
const blobs = join(server.data, 'storage/blobs');
const text = (word) => `${word} `.repeat(200);
const hashOf = (word) => createHash('sha256').update(text(word)).digest('hex');
const isStored = (word) => existsSync(join(blobs, hashOf(word).slice(0, 2), hashOf(word)));
/** Backdates every blob, because prune spares recent ones. */
const ageBlobs = () => must(run('find', [blobs, '-type', 'f', '-exec', 'touch', '-c', '-d', '1 day ago', '{}', '+']));
const prune = () => user.json('admin prune --yes');
const releaseNumbers = async (name) => (await user.json(`releases ${name}`)).map(({ number }) => number);

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test(
  'the live release and the latest working ones are kept, and prune removes blobs that they do not use',
  async (t) => {
    t.teardown(() => must(user.ssh('rm blog --yes')));
    const repository = await user.site('blog', { 'index.html': text('v1'), 'deep/kept.txt': text('kept') });
    await until(
      async () => (await server.get('blog', '/', { headers: { 'accept-encoding': 'br' } })).headers['content-encoding'],
    );
    for (const word of ['v2', 'v3', 'v4', 'v5']) await must(repository.deploy({ 'index.html': text(word) }));
    t.same(await releaseNumbers('blog'), [5, 4, 3]);
    for (const _ of [6, 7, 8, 9]) await repository.deploy({ 'index.html': null });
    t.same(await releaseNumbers('blog'), [9, 8, 7, 5, 4, 3], 'failed releases do not displace working ones');
    const logsOfRemoved =
      "select 1 from logs join apps on apps.id = app_id where name = 'blog' and release in (1, 2, 6)";
    t.same(await server.sql(logsOfRemoved), []);

    await prune();
    t.ok(isStored('v1'), 'recently written blobs are kept');
    await ageBlobs();
    const { dryRun, items } = await user.json('admin prune');
    t.equal(dryRun, true);
    t.equal(items.filter(({ name }) => name.includes('file contents')).length, 1);
    t.ok(isStored('v1'));
    await prune();
    t.same(['v1', 'v2', 'v3', 'v5', 'kept'].map(isStored), [false, false, true, true, true]);
    t.notOk(existsSync(join(server.data, 'storage/compressed', hashOf('v1').slice(0, 2), `${hashOf('v1')}.br`)));
    await must(user.ssh('rollback blog 3'));
    t.equal(await server.text('blog', '/deep/kept.txt'), text('kept'));
    await must(repository.deploy({ 'index.html': text('v1') }));
    t.equal((await server.get('blog', '/', { headers: { 'accept-encoding': 'br' } })).status, 200);
  },
);

t.test('prune keeps the blobs of a deploy in progress', async (t) => {
  t.teardown(() => must(user.ssh('rm old --yes')));
  const old = await user.site('old', { 'index.html': text('shared') });
  await must(user.ssh('rm old --yes'));
  await ageBlobs();
  // This deploy reuses the unreferenced blob, and is then blocked just before it goes live.
  const client = await server.connect();
  await client.query(`create function stall() returns trigger language plpgsql as $$ begin perform pg_advisory_xact_lock(1); return new; end $$;
    create trigger stall before update of live_release on apps for each row execute function stall(); select pg_advisory_lock(1)`);
  const pushing = old.startPush();
  await until(() => pushing.stderr().includes('Static site'));
  await prune();
  await client.end();
  await must(pushing.done);
  t.equal(await server.text('old'), text('shared'));
  await server.sql('drop function stall cascade');
});

t.test("an app's bundle and image are kept while a release uses them", async (t) => {
  const repository = await user.site('shop', webApp('v1'));
  await must(repository.deploy({ version: 'v2' }));
  await ageBlobs();
  await prune();
  await must(user.ssh('rollback shop'));
  t.equal(await server.text('shop'), 'v1');

  await must(user.ssh('rm shop --yes'));
  await ageBlobs();
  await prune();
  t.equal(await must(run('find', [blobs, '-type', 'f'])), '');
});

t.test('prune keeps a volume whose app is missing from the database', async (t) => {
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
