import assert from 'node:assert/strict';
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { Header } from 'tar';
import { createImageStore } from '#src/machines/images/image-store.js';
import { CACHE, inside, startMachineServer } from '../support/machines.js';
import { must, scratch, until } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startMachineServer(t, { BERTH_RUNTIME: 'sandbox', BERTH_LIMIT_IMAGE: '10MB' });
const admin = await createAdmin(server);
const store = createImageStore({ data: server.data, storage: join(server.data, 'storage'), cache: CACHE });
const busybox = readFileSync(join(await store.bootFile(await store.builtBase(), 'tools'), 'bin/busybox'));
const importImage = (user, name, input) => user.ssh(`image import ${name}`, { input });

/** Builds a tar archive. `files` maps paths to contents, or to the fields of a header. */
function tar(files) {
  const blocks = Object.entries(files).flatMap(([path, content]) => {
    const body = content.type ? Buffer.alloc(0) : Buffer.from(content);
    const header = new Header({
      path,
      mode: 0o755,
      type: 'File',
      size: body.length,
      mtime: new Date(0),
      ...(content.type && content),
    });
    header.encode();
    return [header.block, body, Buffer.alloc(-body.length & 511)];
  });
  return Buffer.concat([...blocks, Buffer.alloc(1024)]);
}

const link = (linkpath) => ({ type: 'SymbolicLink', linkpath });
const tools = Object.fromEntries(['sh', 'cat', 'ls'].map((name) => [`bin/${name}`, link('busybox')]));
// The random file gives each run its own image hashes, because the cache is shared.
const TINY_ROOT = {
  'bin/busybox': busybox,
  ...tools,
  'etc/run': randomUUID(),
  'etc/passwd': 'root:x:0:0::/root:/bin/sh\n',
  'etc/shadow': 'root:!::0:::::\n',
};

function ociArchive(layers, config) {
  const files = { 'oci-layout': '{"imageLayoutVersion":"1.0.0"}' };
  const blob = (content) => {
    const bytes = Buffer.isBuffer(content) ? content : JSON.stringify(content);
    const hash = createHash('sha256').update(bytes).digest('hex');
    files[`blobs/sha256/${hash}`] = bytes;
    return { digest: `sha256:${hash}` };
  };
  const manifest = blob({
    config: blob({ architecture: 'amd64', ...config }),
    layers: layers.map((layer) => blob(gzipSync(tar(layer)))),
  });
  return tar({ ...files, 'index.json': JSON.stringify({ manifests: [manifest] }) });
}

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test("an OCI archive's layers, whiteouts and variables apply in a sandbox and in a microVM", async (t) => {
  const user = await createUser(server, 'git');
  const layers = [
    { ...TINY_ROOT, 'data/old': 'x', 'data/kept': 'one', 'opaque/hidden': 'x' },
    {
      'data/.wh.old': '',
      'data/kept': 'two\n',
      'opaque/shown': 'x',
      'opaque/.wh..wh..opq': '',
      'opt/bin/hello': '#!/bin/sh\necho hello $WHO\n',
    },
  ];
  await must(
    importImage(user, 'layered', ociArchive(layers, { config: { Env: ['WHO=image', 'PATH=/opt/bin:/bin'] } })),
  );
  const command = 'run --image layered -- ls /data /opaque; cat /data/kept; hello';
  const expected = '/data:\nkept\n\n/opaque:\nshown\ntwo\nhello image\n';
  t.equal(await must(user.ssh(command)), expected);
  await server.stop();
  await server.start({ BERTH_RUNTIME: 'qemu' });
  t.equal(await must(user.ssh(command)), expected);
  await server.stop();
  await server.start();
});

t.test('a docker archive, and a root tarball with no shell or users, both run', async (t) => {
  const user = await createUser(server, 'git');
  const manifest = JSON.stringify([{ Config: 'config.json', Layers: ['a/layer.tar'] }]);
  await must(
    importImage(
      user,
      'docker',
      tar({ 'manifest.json': manifest, 'config.json': '{}', 'a/layer.tar': tar({ ...TINY_ROOT, note: 'saved' }) }),
    ),
  );
  t.equal(await must(user.ssh('run --image docker -- cat /note')), 'saved');
  await must(importImage(user, 'bare', gzipSync(tar({ './etc/run': randomUUID() }))));
  t.equal(await must(user.ssh('run --image bare -- echo $BERTH_NAME$PORT')), '8080\n');
  t.equal((await (await createUser(server, 'bob')).ssh('new --image docker')).status, 1);
});

t.test('paths and links that point at the host stay inside the image', async (t) => {
  const user = await createUser(server, 'git');
  const outside = scratch();
  const hostile = {
    ...TINY_ROOT,
    [`../../..${outside}/a`]: 'a',
    escape: link(outside),
    'escape/b': 'b',
    null: { type: 'CharacterDevice' },
    proc: link('/oldroot/mnt'),
    '.berth': link('/etc'),
  };
  await must(importImage(user, 'hostile', tar(hostile)));
  t.equal(
    await must(user.ssh(`run --image hostile -- cat ${outside}/a ${outside}/b /null /proc/1/comm || true`)),
    'absh\n',
  );
  t.same(readdirSync(outside), []);
});

t.test('an archive that is not an image, or is too large, is refused and leaves nothing behind', async (t) => {
  const user = await createUser(server, 'git');
  const cases = [
    [Buffer.from('plain text'), /cannot be read as an OCI archive or a tar/],
    [tar(TINY_ROOT).subarray(0, 100_000), /cannot be read/],
    [tar({ 'index.html': 'x' }), /not a root file system/],
    [ociArchive([TINY_ROOT], { architecture: 'arm64' }), /not an image for amd64/],
    [Buffer.alloc(11e6), /more than 10 MB/],
    [gzipSync(tar({ 'etc/big': Buffer.alloc(11e6) })), /more than 10 MB/],
  ];
  for (const [archive, message] of cases)
    t.match(await importImage(user, 'refused', archive), { status: 1, stderr: message });
  t.match(await importImage(user, 'debian', tar(TINY_ROOT)), { status: 1, stderr: /already an image/ });
  t.same(readdirSync(join(server.data, 'importing')), []);
  t.same(
    (await user.json('image ls')).map(({ name }) => name),
    ['debian'],
  );
});

t.test('prune is a dry run by default, and keeps a removed image while a disk uses it', async (t) => {
  const user = await createUser(server, 'git');
  const names = ['spare-a', 'spare-b', 'used'];
  for (const name of names) await must(importImage(user, name, tar({ ...TINY_ROOT, note: name })));
  await must(user.ssh('new needy --image used'));
  const rows = await server.sql('select hash from images where name = any($1) order by name', [names]);
  const files = rows.map(({ hash }) => join(server.data, `storage/images/${hash}.tar`));
  await must(user.ssh('', { input: names.map((name) => `image rm ${name} --yes\n`).join('') }));

  const unused = async () => (await admin.json('admin prune')).items.filter(({ name }) => name.endsWith('.tar')).length;
  await until(async () => (await unused()) === 2);
  t.same(files.map(existsSync), [true, true, true]);
  t.match(await admin.json('admin prune --yes'), { dryRun: false });
  t.same(files.map(existsSync), [false, false, true]);
  await must(user.ssh('restart needy'));
  t.equal(await inside(user, 'needy').sh('cat /note'), 'used');

  await must(user.ssh('rm needy --yes'));
  await must(admin.ssh('admin prune --yes'));
  t.equal(files.some(existsSync), false);
});
