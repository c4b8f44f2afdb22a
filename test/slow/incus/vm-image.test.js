/* LXD runs virtual machines only on KVM. So the image that it has imported is booted here by QEMU, with the devices that LXD would provide. */
import '../../support/namespaces.js';
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { tarOfFiles } from '#src/lib/fs/tar.js';
import { generateKeyPair } from '#src/lib/ssh/ssh-keys.js';
import { GUEST_SCRIPTS } from '#src/machines/drivers/guest-files.js';
import { bareImage, startLxd } from '../../support/lxd.js';
import { startMachineServer } from '../../support/machines.js';
import { must, run, scratch, start, until } from '../../support/run.js';
import { createUser } from '../../support/user.js';

/** A stand-in for lxd-agent. It does what Berth would ask of the real agent, and connects the console to a serial port. */
const AGENT = `#!/.berth/bin/sh
until [ -p /.berth/scripts/parcel ]; do sleep 0.1; done
cat scripts.tar >/.berth/scripts/parcel
until [ -p /run/berth/out ]; do sleep 0.1; done
exec <>/dev/virtio-ports/org.linuxcontainers.lxd >&0
echo "disk: $(df -m / | awk 'END { print $2 }')"
exec sh /.berth/scripts/reach console`;

t.test("a virtual machine's image boots by UEFI, and shuts down when its host asks", async (t) => {
  const lxd = await startLxd(t, '127.0.0.1');
  const server = await startMachineServer(t, {
    BERTH_RUNTIME: 'incus',
    BERTH_INCUS_URL: lxd.socket,
    BERTH_INCUS_KIND: 'vm',
  });
  const user = await createUser(server, 'alice');
  await must(user.ssh('image import bare', { input: await bareImage() }));
  t.match(
    await user.ssh('new --image bare'),
    { status: 1, stderr: /virtual-machine.*not supported/ },
    'Berth asks LXD for a virtual machine',
  );
  t.same(await user.json('ls'), []);

  const [cwd, share] = [scratch(), scratch()];
  const { fingerprint } = (await lxd.query('/images?recursion=1&project=berth')).find(
    ({ type }) => type === 'virtual-machine',
  );
  copyFileSync(join(lxd.folder, 'images', `${fingerprint}.rootfs`), join(cwd, 'disk'));
  await must(run('qemu-img', ['resize', 'disk', '2G'], { cwd }));
  writeFileSync(join(share, 'lxd-agent'), AGENT, { mode: 0o500 });
  writeFileSync(join(share, 'scripts.tar'), tarOfFiles(GUEST_SCRIPTS));
  const sharing = start('/usr/lib/qemu/virtiofsd', ['--socket-path=share', '-o', `source=${share}`], { cwd });
  t.teardown(() => sharing.child.kill());
  await until(() => readdirSync(cwd).includes('share'), sharing.stderr);

  const devices = `-nodefaults -display none -machine q35,memory-backend=ram -object memory-backend-memfd,id=ram,size=256M,share=on
    -bios /usr/share/ovmf/OVMF.fd -serial file:console -monitor unix:monitor,server,nowait
    -device virtio-scsi-pci -drive file=disk,if=none,id=root -device scsi-hd,drive=root
    -chardev socket,id=share,path=share -device vhost-user-fs-pci,chardev=share,tag=config
    -device virtio-serial-pci -chardev stdio,id=agent -device virtserialport,chardev=agent,name=org.linuxcontainers.lxd`;
  const vm = start('qemu-system-x86_64', devices.split(/\s+/), { cwd, input: null });
  t.teardown(() => vm.child.kill());
  const untilPrinted = (text) =>
    until(
      () => vm.stdout().includes(text),
      () => `${text} in ${vm.stdout()} ${vm.stderr()} ${readFileSync(join(cwd, 'console'))}`,
      300,
    );
  await untilPrinted('berth: waiting');
  t.ok(Number(/disk: (\d+)/.exec(vm.stdout())[1]) > 1700, 'its file system has grown with its disk');
  const key = generateKeyPair();
  vm.child.stdin.write(`name vm\nhost_key ${key.private.replaceAll('\n', '\\n')}\ngo\n`);
  await untilPrinted('Server listening');
  connect(join(cwd, 'monitor')).end('system_powerdown\n').resume();
  t.match(await vm.done, { status: 0, stdout: 'berth: stopped by its host' });
});
