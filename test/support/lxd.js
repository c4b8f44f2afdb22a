/* Debian's LXD, in the caller's own namespaces. */
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { must, run, scratch, start, until, writeFiles } from './run.js';

const PROJECT = 'berth';

/** `TEST_INCUS=1 npm run test:slow -- test/slow/incus` tries the Incus that is on the PATH instead. */
const [DAEMON, CLIENT, ADMIN] = process.env.TEST_INCUS
  ? ['incusd', 'incus', ['incus', 'admin']]
  : ['lxd', 'lxc', ['lxd']];

/** An image with no programs, so a machine of it has only Berth's own shell, and is quick to copy. */
export async function bareImage() {
  const cwd = writeFiles(scratch(), {
    'etc/passwd': 'root:*:0:0:root:/root:/bin/sh\n',
    'bin/sh': { link: '/.berth/bin/sh' },
  });
  return (await run('tar', ['-c', 'etc', 'bin'], { cwd })).bytes;
}

/** `enter` is a command prefix that puts it in other namespaces. */
async function startDaemon(t, enter) {
  const folder = await folderFor(t);
  const env = { LXD_DIR: folder, INCUS_DIR: folder, HOME: folder };
  const admin = (args, input) => must(run(ADMIN[0], [...ADMIN.slice(1), ...args], { env, input }));
  const daemon = { folder, socket: join(folder, 'unix.socket') };
  daemon.lxc = (...args) => must(run(CLIENT, ['--force-local', ...args], { env }));
  daemon.query = async (path) => JSON.parse(await daemon.lxc('query', `/1.0${path}`));
  daemon.init = (preseed) => admin(['init', '--preseed'], JSON.stringify(preseed));
  daemon.start = async () => {
    const [program, ...args] = [...enter, DAEMON];
    // Its containers outlive it, and would keep pipes open.
    const running = start('sh', ['-c', 'exec "$@" >>"$LXD_DIR/daemon.log" 2>&1', 'sh', program, ...args], { env });
    daemon.kill = () => running.child.kill('SIGKILL') && running.done;
    const ended = running.done.then(() =>
      Promise.reject(new Error(`This needs '${DAEMON}'. See ${folder}/daemon.log.`)),
    );
    await Promise.race([admin(['waitready', '--timeout=120']), ended]);
    ended.catch(() => {});
  };
  t.teardown(() => daemon.kill());
  await daemon.start();
  return daemon;
}

/** A folder that containers' ids can pass through, and that is unmounted whole before it is removed. */
async function folderFor(t) {
  const folder = join(scratch(), 'lxd');
  mkdirSync(folder);
  await must(run('sh', ['-ec', 'chmod 711 . ..; mount --bind . .'], { cwd: folder }));
  t.teardown(() => run('umount', ['--lazy', folder]));
  return folder;
}

/** The first member of a cluster, at `address`. Its pool is Btrfs on a loop device, so that machines share their image's blocks. */
export async function startLxd(t, address) {
  const lxd = await startDaemon(t, []);
  await lxd.init({
    config: { 'core.https_address': `${address}:8443`, 'images.auto_update_interval': '0' },
    cluster: { enabled: true, server_name: 'one' },
    storage_pools: [{ name: 'pool', driver: 'btrfs', config: { size: '30GiB' } }],
    profiles: [{ name: 'default', devices: { root: { type: 'disk', path: '/', pool: 'pool' } } }],
  });
  // Otherwise each image would be sent to each member at once.
  await lxd.lxc('config', 'set', 'cluster.images_minimal_replica=1');
  lxd.instances = (project = PROJECT) => lxd.query(`/instances?recursion=1&project=${project}`);
  // A container that is only killed leaves its control groups behind.
  t.teardown(() => lxd.lxc('stop', '--all', '--force', '--project', PROJECT).catch(() => {}));

  /** The settings for reaching it over HTTPS, with a new certificate. The first member that they name is down. */
  lxd.client = async ({ trusted = true } = {}) => {
    const [cert, key] = ['cert', 'key'].map((name) => join(scratch(), name));
    const make = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 3650 -subj /CN=berth'.split(
      ' ',
    );
    await must(run('openssl', [...make, '-keyout', key, '-out', cert]));
    if (trusted) await lxd.lxc('config', 'trust', CLIENT === 'lxc' ? 'add' : 'add-certificate', cert);
    const urls = {
      BERTH_INCUS_URL: `https://127.0.0.1:9,https://${address}:8443`,
      BERTH_INCUS_SERVER_CERT: join(lxd.folder, 'cluster.crt'),
    };
    return { BERTH_RUNTIME: 'incus', BERTH_INCUS_CERT: cert, BERTH_INCUS_KEY: key, ...urls };
  };

  /** Adds the member 'two', on a host whose network is that of process `pid`. */
  lxd.join = async (t, pid, at) => {
    const script = `mkdir -p /run/cgroups; mount --rbind /sys/fs/cgroup /run/cgroups; mount -t sysfs sys /sys
      mount --move /run/cgroups /sys/fs/cgroup; exec "$@"`;
    const enter = ['nsenter', '-t', `${pid}`, '-n', 'unshare', '--mount', 'sh', '-ec', script, 'sh'];
    const second = await startDaemon(t, enter);
    const token = (await lxd.lxc('cluster', 'add', 'two', '--quiet')).trim().split('\n').at(-1);
    await second.init({ cluster: { enabled: true, server_address: `${at}:8443`, cluster_token: token } });
    await until(async () => (await lxd.query('/cluster/members/two')).status === 'Online');
    return second;
  };
  return lxd;
}
