import { release } from 'node:os';
import { dirname, join } from 'node:path';
import t from 'tap';
import { isKvmUsable } from '#src/machines/drivers/qemu.js';
import { json, said, startAppServer, steadyLoad } from '../support/apps.js';
import { startRegistry } from '../support/registry.js';
import { BASE_ENV, must, ROOT, until } from '../support/run.js';
import { createUser } from '../support/user.js';

/** Emulation is slow, and busybox starts far sooner than Node. The page counts its visits in the volume. */
const COUNTER = {
  Procfile: 'web: chmod +x cgi-bin/*; /.berth/bin/busybox httpd -f -p $PORT',
  'index.html': 'home',
  'cgi-bin/count': '#!/bin/sh\nprintf "\\r\\n"; echo >>/data/visits; echo $(wc -l </data/visits) $(uname -r)\n',
};
const LONG_TIMEOUTS = { BERTH_LIMIT_START_TIME: '300s', BERTH_LIMIT_HOLD_TIME: '300s' };

t.test('with qemu, a push builds in one microVM and runs in another, whose volume persists and grows', async (t) => {
  const registry = await startRegistry(t);
  const server = await startAppServer(t, { ...LONG_TIMEOUTS, BERTH_RUNTIME: 'qemu', BERTH_MIRROR_NPM: registry.url() });
  const user = await createUser(server, 'git');
  const build =
    'echo >>/cache/builds; echo $(wc -l </cache/builds) $(uname -r) $(curl -s "$npm_config_registry"ws | cut -c -12) >built.txt';
  const repository = await user.site('vm', { ...COUNTER, 'berth.json': json({ build, volume: '128M' }) });
  t.match(repository.output, /Building in a QEMU microVM.*Running in a QEMU microVM/s);
  const [, kernel] = (await server.text('vm', '/cgi-bin/count')).trim().split(' ');
  t.match(kernel, /^\d+\.\d+/);
  t.not(kernel, release());

  // Each visit starts programs under emulation. Handing over the volume takes far longer than this pause.
  const load = steadyLoad(server, 'vm', '/cgi-bin/count', 1, 500);
  await must(repository.deploy({ 'berth.json': json({ build, volume: '300M' }) }));
  const { answers, failures } = await load.stop();
  t.same(failures, []);
  t.same(
    answers[0],
    answers[0].map((_, index) => `${index + 2} ${kernel}\n`),
  );
  t.equal(await server.text('vm', '/built.txt'), `2 ${kernel} {"name":"ws"\n`);
  t.ok(Number(await must(user.ssh('ssh vm df -m --output=size /data | tail -1'))) > 250);

  await must(user.ssh('set vm sleep=1s'));
  await until(async () => (await user.json('show vm')).state === 'sleeping');
  t.equal(await server.text('vm', '/cgi-bin/count'), `${answers[0].length + 2} ${kernel}\n`);

  await server.stop();
  await server.start({ BERTH_RUNTIME: 'sandbox' });
  t.equal(
    await server.text('vm', '/cgi-bin/count'),
    `${answers[0].length + 3} ${kernel}\n`,
    'the app stays on the driver that created its volume',
  );
  t.same(server.errors(), []);
});

t.test('with the runtime auto, an app runs in a sandbox unless KVM is available', async (t) => {
  const server = await startAppServer(t, { ...LONG_TIMEOUTS, BERTH_RUNTIME: 'auto' });
  const user = await createUser(server, 'git');
  const { output } = await user.site('local', { ...COUNTER, 'berth.json': json({ volume: true }) });
  const [runtime, description] = (await isKvmUsable()) ? ['qemu', 'a QEMU microVM'] : ['sandbox', 'a sandbox'];
  t.match(output, `Running in ${description}`);
  t.has(await user.json('show local'), { runtime });
  t.match(await server.text('local', '/cgi-bin/count'), /^1 /);
});

t.test("Firecracker's driver gives an app its volume, or says that it needs root", async (t) => {
  const PATH = [join(ROOT, 'test/support/firecracker'), dirname(process.execPath), BASE_ENV.PATH].join(':');
  const server = await startAppServer(t, { ...LONG_TIMEOUTS, PATH, BERTH_RUNTIME: 'firecracker' });
  const repository = await (await createUser(server, 'git')).repository('fire', {
    ...COUNTER,
    'berth.json': json({ volume: true }),
  });
  const output = said(await repository.push());
  if (process.getuid() !== 0) return t.match(output, 'needs the server to run as root');
  t.match(output, /Running in a Firecracker microVM.*Live at/s);
  t.match(await server.text('fire', '/cgi-bin/count'), /^1 /);
});
