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
const [admin, user] = [await createAdmin(server), await createUser(server, 'alice')];
const store = createImageStore({ data: server.data, storage: join(server.data, 'storage'), cache: CACHE });
const busybox = readFileSync(join(await store.bootFile(await store.builtBase(), 'tools'), 'bin/busybox'));
const send = (name, input) => user.ssh(`image import ${name}`, { input });

/** `files` maps paths to contents, or to the fields of a header. */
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
// Each run's images are its own, because the cache is shared.
const tiny = {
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

t.test("an OCI archive's layers, whiteouts and variables apply, under both kinds of driver", async (t) => {
  const layers = [
    { ...tiny, 'data/old': 'x', 'data/kept': 'one', 'opaque/hidden': 'x' },
    {
      'data/.wh.old': '',
      'data/kept': 'two\n',
      'opaque/shown': 'x',
      'opaque/.wh..wh..opq': '',
      'opt/bin/hello': '#!/bin/sh\necho hello $WHO\n',
    },
  ];
  await must(send('layered', ociArchive(layers, { config: { Env: ['WHO=image', 'PATH=/opt/bin:/bin'] } })));
  const check = 'run --image layered -- ls /data /opaque; cat /data/kept; hello';
  const expected = '/data:\nkept\n\n/opaque:\nshown\ntwo\nhello image\n';
  t.equal(await must(user.ssh(check)), expected);
  await server.stop();
  await server.start({ BERTH_RUNTIME: 'qemu' });
  t.equal(await must(user.ssh(check)), expected);
  await server.stop();
  await server.start();
});

t.test('a docker archive, and a root tarball with no shell or users, both run', async (t) => {
  const manifest = JSON.stringify([{ Config: 'config.json', Layers: ['a/layer.tar'] }]);
  await must(
    send(
      'docker',
      tar({ 'manifest.json': manifest, 'config.json': '{}', 'a/layer.tar': tar({ ...tiny, note: 'saved' }) }),
    ),
  );
  t.equal(await must(user.ssh('run --image docker -- cat /note')), 'saved');
  await must(send('bare', gzipSync(tar({ './etc/run': randomUUID() }))));
  t.equal(await must(user.ssh('run --image bare -- echo $BERTH_NAME$PORT')), '8080\n');
  t.equal((await (await createUser(server, 'bob')).ssh('new --image docker')).status, 1);
});

t.test('paths and links that point at the host stay inside the image', async (t) => {
  const outside = scratch();
  const hostile = {
    ...tiny,
    [`../../..${outside}/a`]: 'a',
    door: link(outside),
    'door/b': 'b',
    null: { type: 'CharacterDevice' },
    proc: link('/oldroot/mnt'),
    '.berth': link('/etc'),
  };
  await must(send('hostile', tar(hostile)));
  t.equal(
    await must(user.ssh(`run --image hostile -- cat ${outside}/a ${outside}/b /null /proc/1/comm || true`)),
    'absh\n',
  );
  t.same(readdirSync(outside), []);
});

t.test('what is not an image, or is too large, is refused and leaves nothing', async (t) => {
  const cases = [
    [Buffer.from('plain text'), /cannot be read as an OCI archive or a tar/],
    [tar(tiny).subarray(0, 100_000), /cannot be read/],
    [tar({ 'index.html': 'x' }), /not a root file system/],
    [ociArchive([tiny], { architecture: 'arm64' }), /not an image for amd64/],
    [Buffer.alloc(11e6), /more than 10 MB/],
    [gzipSync(tar({ 'etc/big': Buffer.alloc(11e6) })), /more than 10 MB/],
  ];
  for (const [archive, message] of cases) t.match(await send('refused', archive), { status: 1, stderr: message });
  t.match(await send('debian', tar(tiny)), { status: 1, stderr: /already an image/ });
  t.same(readdirSync(join(server.data, 'importing')), []);
  t.same(
    (await user.json('image ls')).map(({ name }) => name),
    ['debian', 'bare', 'docker', 'hostile', 'layered'],
  );
});

t.test('prune shows first, and spares an image for as long as a disk needs it', async (t) => {
  await must(user.ssh('new needy --image docker'));
  const hashes = (await server.sql('select hash from images order by name')).map(({ hash }) =>
    join(server.data, `storage/images/${hash}.tar`),
  );
  await must(
    user.ssh('', {
      input: ['bare', 'docker', 'hostile', 'layered'].map((name) => `image rm ${name} --yes\n`).join(''),
    }),
  );
  const unused = async () => (await admin.json('admin prune')).items.filter(({ name }) => name.endsWith('.tar')).length;
  await until(async () => (await unused()) === 3);
  t.same(hashes.map(existsSync), [true, true, true, true]);
  t.match(await admin.json('admin prune --yes'), { dryRun: false });
  t.same(hashes.map(existsSync), [false, true, false, false]);
  await must(user.ssh('restart needy'));
  t.equal(await inside(user, 'needy').sh('cat /note'), 'saved');

  await must(user.ssh('rm needy --yes'));
  await must(admin.ssh('admin prune --yes'));
  t.equal(hashes.some(existsSync), false);
  t.same(server.errors(), []);
});
