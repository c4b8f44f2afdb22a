import { existsSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { json, startAppServer, webApp } from '../support/apps.js';
import { startLlmServer } from '../support/llm.js';
import { CACHE, inside, machineFolders } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, until } from '../support/run.js';
import { berth } from '../support/server.js';
import { fsck, history, newFile, newInstallation, repeat, returning, SOUND, shell } from './helpers.js';

/** Creates what a naive copy of a disk would lose: owners, modes, links, holes, and files removed from the image. */
const CREATE_FILES = `set -e; echo kept >note; ln note twin; ln -s note link; chown 1234:5678 note; chmod 4710 note; mkfifo pipe
  truncate -s 1G holes; echo end >>holes; rm /etc/issue; rm -r /etc/skel; mkdir /etc/skel; touch /etc/skel/own`;
const DESCRIBE_FILES = `stat -c '%n %F %u:%g %a %h %s %b %y' note twin link pipe holes; cat link; ls -A /etc/skel /etc/issue* 2>&1
  cat /etc/ssh/*.pub`;

const { server, vendor, customer } = await startLlmServer(t, { BERTH_RUNTIME: 'sandbox' }, startAppServer);
const user = await customer();
await must(user.ssh('new box'));
await inside(user, 'box').sh(CREATE_FILES);
await must(user.ssh('snapshot create box before'));
await inside(user, 'box').sh('echo later >later');
const originalFiles = await inside(user, 'box').sh(DESCRIBE_FILES);
await user.site('shop', webApp('one', { 'berth.json': json({ volume: true }) }));
await server.get('shop', '/count');
await server.stop();
await server.start({ BERTH_RUNTIME: 'qemu' });
await must(user.ssh('new vm'));
await inside(user, 'vm').sh('echo not synced >note');

t.test('a server with machines is backed up while it runs, and checked after it stops', async (t) => {
  await t.test(
    'a backup taken during pushes and LLM calls restores sites, balances, disks, snapshots and volumes',
    async (t) => {
      const blog = await user.site('blog', { 'index.html': '0', 'twin.txt': '0' });
      const pushes = repeat((number) => must(blog.deploy({ 'index.html': `${number}`, 'twin.txt': `${number}` })));
      const calls = repeat(() => user.call('chat').then(() => sleep(20)));
      await until(() => pushes.done > 0 && calls.done > 1);
      const stalled = await user.stall('chat');
      const before = { pushes: pushes.done, calls: calls.done };

      const target = newInstallation({ BERTH_CACHE: CACHE });
      let ended = false;
      const piped = shell('berth backup - | berth restore - --data "$TO"', { ...server.env, TO: target.BERTH_DATA });
      piped.then(() => {
        ended = true;
      });
      // The images come last and take longest. Keeping up the load during them would only slow the test.
      await until(() => ended || existsSync(join(target.BERTH_DATA, 'storage/images')), 'the images', 300);
      await Promise.all([pushes.stop(), calls.stop(), must(piped)]);
      stalled.destroy();
      t.equal(await inside(user, 'vm').sh('cat note'), 'not synced', 'the microVM resumes after its pause');
      t.notOk(machineFolders(server).includes('backup'));
      const pushed = await history(user, 'blog');

      const restored = await startAppServer(t, { ...vendor.settings, ...target });
      const restoredUser = await returning(user, restored);
      const { found, checked } = await fsck(restored.env);
      t.strictSame(found, SOUND);
      t.has(checked, { repositories: 2, disks: 4, images: 1 });

      const live = await restored.text('blog');
      t.ok(Number(live) >= before.pushes, 'every push that was acknowledged before it began is there');
      t.equal(await restored.text('blog', '/twin.txt'), live);
      const { commits } = await history(restoredUser, 'blog');
      t.strictSame(commits, pushed.commits.slice(-commits.length));
      const releases = await restoredUser.json('releases blog');
      t.equal(releases.find((each) => each.live).commit, commits.at(-1 - Number(live)));
      t.notMatch(JSON.stringify(releases), '"deploying"');

      const settled = await until(() =>
        restoredUser.json('usage -n 1000').then((each) => each.held === '0.00' && each),
      );
      const complete = settled.calls.filter(({ estimated }) => !estimated);
      const nanos = (usd) => Math.round(Number(usd) * 1e9);
      t.ok(complete.length >= before.calls - 1 && complete.length <= calls.done);
      t.ok(settled.calls.length > complete.length, 'the call that was in flight is charged its estimate');
      t.equal(nanos(settled.balance), 100e9 - settled.calls.reduce((sum, { cost }) => sum + nanos(cost), 0));

      t.equal(await inside(restoredUser, 'box').sh(DESCRIBE_FILES), originalFiles);
      t.equal(await inside(restoredUser, 'box').sh('cat later'), 'later');
      t.equal(await inside(restoredUser, 'vm').sh('cat note'), 'not synced');
      t.equal(await must(restoredUser.ssh("run --snapshot before -- 'cat note; test ! -e later'")), 'kept\n');
      t.equal(await restored.text('shop', '/count'), '2');
      t.same([...server.errors(), ...restored.errors()], []);
    },
  );

  await t.test('a backup does not use the disk reserve to copy a disk', async (t) => {
    const refused = await berth(['backup', '-', '--limit-disk-reserve', '900000G'], server.env);
    t.match(refused, { status: 1, stderr: /down to its reserve/ });
    t.notOk(machineFolders(server).includes('backup'));
  });

  await t.test(
    'fsck finds a missing disk, volume and image, and a backup fails instead of skipping them',
    async (t) => {
      await server.stop();
      const [snapshot] = machineFolders(server).filter(
        (id) => !existsSync(join(server.data, 'machines', id, 'host-key.json')),
      );
      const [volume] = machineFolders(server, 'volumes');
      const paths = [`volumes/${volume}`, `machines/${snapshot}`, 'storage/images'].map((path) =>
        join(server.data, path),
      );
      const move = (path) => renameSync(path, `${path}-moved`);
      t.teardown(() => {
        for (const path of paths) renameSync(`${path}-moved`, path);
      });
      move(paths[0]);
      t.match(await berth(['backup', newFile()], server.env), { status: 1, stderr: /volumes.*\nRun 'berth fsck'/s });
      paths.slice(1).forEach(move);
      t.match(
        (await fsck(server.env)).found,
        noExtraItems({
          status: 1,
          problems: [`${snapshot} is missing`, `${volume} is missing`, '.tar is damaged or missing'],
        }),
      );
    },
  );
});
