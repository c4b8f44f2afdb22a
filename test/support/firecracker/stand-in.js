// A fake Firecracker and jailer, because the real ones need KVM. It rejects malformed or out-of-order API calls, logs
// every call to requests.jsonl, and boots the configured machine with QEMU, as the jail's user and in the jail's
// network.
import { spawn } from 'node:child_process';
import { appendFileSync, chownSync, existsSync, mkdirSync } from 'node:fs';
import { createServer } from 'node:http';
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { z } from 'zod';
import { kernelArguments } from '#src/machines/drivers/guest-files.js';

const digits = z.string().regex(/^\d+$/);
const JAILER_SCHEMA = z.strictObject({
  id: z.string().regex(/^[a-zA-Z0-9-]{1,64}$/),
  'exec-file': z.string().refine((path) => existsSync(path) && basename(path).includes('firecracker')),
  uid: digits.refine((id) => id !== '0'),
  gid: digits,
  'chroot-base-dir': z.string().refine(existsSync),
  netns: z.string().refine(existsSync),
  'cgroup-version': z.enum(['1', '2']),
});
const options = Object.fromEntries(Object.keys(JAILER_SCHEMA.shape).map((name) => [name, { type: 'string' }]));
const jailer = JAILER_SCHEMA.parse({ ...parseArgs({ options }).values });

process.chdir(join(jailer['chroot-base-dir'], basename(jailer['exec-file']), jailer.id, 'root'));
chownSync('.', Number(jailer.uid), Number(jailer.gid));
mkdirSync('run');

const jailPath = z
  .string()
  .transform((path) => `.${path}`)
  .refine(existsSync);
const PRE_BOOT_SCHEMAS = {
  'machine-config': z.strictObject({
    vcpu_count: z
      .int()
      .min(1)
      .max(32)
      .refine((count) => count === 1 || count % 2 === 0),
    mem_size_mib: z.int().positive(),
  }),
  'boot-source': z.strictObject({
    kernel_image_path: jailPath,
    initrd_path: jailPath,
    boot_args: z.string().includes('reboot=k'),
  }),
  drives: z.strictObject({
    drive_id: z.string(),
    path_on_host: jailPath,
    is_root_device: z.boolean(),
    is_read_only: z.boolean(),
    cache_type: z.enum(['Unsafe', 'Writeback']).optional(),
  }),
  'network-interfaces': z.strictObject({ iface_id: z.string(), host_dev_name: z.string(), guest_mac: z.string() }),
};
const configured = Object.fromEntries(Object.keys(PRE_BOOT_SCHEMAS).map((kind) => [kind, []]));
let qemu;

async function boot() {
  const [[{ vcpu_count: cpus, mem_size_mib: memory }], [source]] = [
    configured['machine-config'],
    configured['boot-source'],
  ];
  const drives = configured.drives.flatMap(({ drive_id: id, path_on_host: file, is_read_only: readOnly }) => [
    ...['-drive', `id=${id},if=none,format=raw,file=${file},readonly=${readOnly ? 'on' : 'off'},file.locking=off`],
    ...['-device', `virtio-blk-device,drive=${id}`],
  ]);
  const interfaces = configured['network-interfaces'].flatMap(
    ({ iface_id: id, host_dev_name: tap, guest_mac: mac }) => [
      ...[
        '-netdev',
        `tap,id=${id},ifname=${tap},script=no,downscript=no`,
        '-device',
        `virtio-net-device,netdev=${id},mac=${mac}`,
      ],
    ],
  );
  // Address randomization is turned off, because QEMU translates a program again for each address that it is loaded at.
  const append = `${source.boot_args} ${await kernelArguments({ emulated: true, reboot: 't' })} norandmaps`;
  const command = [
    ...[
      'qemu-system-x86_64',
      '-nodefaults',
      '-no-reboot',
      '-display',
      'none',
      '-serial',
      'stdio',
      '-machine',
      'microvm,rtc=on',
    ],
    ...[
      '-cpu',
      'Nehalem',
      '-smp',
      `${cpus}`,
      '-m',
      `${memory}`,
      '-kernel',
      source.kernel_image_path,
      '-initrd',
      source.initrd_path,
    ],
    // Like the real jailer, QEMU opens the tap device as root and then drops its privileges.
    ...['-append', append, ...drives, ...interfaces, '-runas', `${jailer.uid}:${jailer.gid}`],
  ];
  qemu = spawn('nsenter', [`--net=${jailer.netns}`, ...command], { stdio: 'inherit' }).on('exit', (status) =>
    process.exit(status ?? 1),
  );
}

async function handle(method, path, body) {
  const [, kind, id] = path.split('/');
  if (method === 'PUT' && PRE_BOOT_SCHEMAS[kind]) {
    if (qemu) throw new Error('The requested operation is not supported after starting the microVM.');
    if (id !== (body.drive_id ?? body.iface_id))
      throw new Error('The id in the path differs from the one in the body.');
    return configured[kind].push(PRE_BOOT_SCHEMAS[kind].parse(body));
  }
  if (method === 'PUT' && path === '/actions' && body.action_type === 'InstanceStart') {
    if (qemu || Object.values(configured).some((list) => list.length === 0))
      throw new Error('The microVM cannot be started now.');
    return boot();
  }
  if (method !== 'PATCH' || path !== '/vm' || !qemu) throw new Error('There is no such call, or not before the start.');
  return qemu.kill(
    z.strictObject({ state: z.enum(['Paused', 'Resumed']) }).parse(body).state === 'Paused' ? 'SIGSTOP' : 'SIGCONT',
  );
}

createServer(async (request, response) => {
  try {
    const body = JSON.parse(Buffer.concat(await request.toArray()));
    appendFileSync('requests.jsonl', `${JSON.stringify({ method: request.method, path: request.url, body })}\n`);
    await handle(request.method, request.url, body);
    response.writeHead(204).end();
  } catch (error) {
    response.writeHead(400).end(JSON.stringify({ fault_message: error.message }));
  }
}).listen('run/firecracker.socket');
