// Runs Debian's LXD in the caller's namespaces.
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { must, run, scratch, start, until, writeFiles } from './run.js';

const PROJECT = 'berth';

/** `TEST_INCUS=1 npm run test:slow -- test/slow/incus` tries the Incus that is on the PATH instead. */
const [DAEMON, CLIENT, ADMIN] = process.env.TEST_INCUS
  ? ['incusd', 'incus', ['incus', 'admin']]
  : ['lxd', 'lxc', ['lxd']];

/** Returns an image with no programs, which is fast to copy. A machine that uses it has only Berth's own shell. */
export async function bareImage() {
  const cwd = writeFiles(scratch(), {
    'etc/passwd': 'root:*:0:0:root:/root:/bin/sh\n',
    'bin/sh': { link: '/.berth/bin/sh' },
  });
  return (await run('tar', ['-c', 'etc', 'bin'], { cwd })).bytes;
}

/** Starts the daemon. `enter` is a command prefix that runs it in other namespaces. */
async function startDaemon(t, enter) {
  const folder = await createDaemonFolder(t);
  const env = { LXD_DIR: folder, INCUS_DIR: folder, HOME: folder };
  const admin = (args, input) => must(run(ADMIN[0], [...ADMIN.slice(1), ...args], { env, input }));
  const daemon = { folder, socket: join(folder, 'unix.socket') };
  daemon.lxc = (...args) => must(run(CLIENT, ['--force-local', ...args], { env }));
  daemon.query = async (path) => JSON.parse(await daemon.lxc('query', `/1.0${path}`));
  daemon.init = (preseed) => admin(['init', '--preseed'], JSON.stringify(preseed));
  daemon.start = async () => {
    const [program, ...args] = [...enter, DAEMON];
    // Output goes to a file, because containers outlive the daemon and would keep its pipes open.
    const running = start('sh', ['-c', 'exec "$@" >>"$LXD_DIR/daemon.log" 2>&1', 'sh', program, ...args], { env });
    daemon.kill = () => running.child.kill('SIGKILL') && running.done;
    const exited = running.done.then(() =>
      Promise.reject(new Error(`This needs '${DAEMON}'. See ${folder}/daemon.log.`)),
    );
    await Promise.race([admin(['waitready', '--timeout=120']), exited]);
    exited.catch(() => {});
  };
  t.teardown(() => daemon.kill());
  await daemon.start();
  return daemon;
}

/**
 * Creates a folder that containers' user ids can traverse. It is a mount point, so one unmount detaches everything in
 * it.
 */
async function createDaemonFolder(t) {
  const folder = join(scratch(), 'lxd');
  mkdirSync(folder);
  await must(run('sh', ['-ec', 'chmod 711 . ..; mount --bind . .'], { cwd: folder }));
  t.teardown(() => run('umount', ['--lazy', folder]));
  return folder;
}

/**
 * Starts a cluster's first member at `address`. Its pool is Btrfs on a loop device, so machines share their image's
 * blocks.
 */
export async function startLxd(t, address) {
  const lxd = await startDaemon(t, []);
  await lxd.init({
    config: { 'core.https_address': `${address}:8443`, 'images.auto_update_interval': '0' },
    cluster: { enabled: true, server_name: 'one' },
    storage_pools: [{ name: 'pool', driver: 'btrfs', config: { size: '30GiB' } }],
    profiles: [{ name: 'default', devices: { root: { type: 'disk', path: '/', pool: 'pool' } } }],
  });
  // Without this, LXD would immediately copy every image to every member.
  await lxd.lxc('config', 'set', 'cluster.images_minimal_replica=1');
  lxd.instances = (project = PROJECT) => lxd.query(`/instances?recursion=1&project=${project}`);
  // Stop containers properly, because a killed one leaves its cgroups behind.
  t.teardown(() => lxd.lxc('stop', '--all', '--force', '--project', PROJECT).catch(() => {}));

  /**
   * Returns the settings to reach LXD over HTTPS with a new client certificate. The first URL is deliberately
   * unreachable.
   */
  lxd.client = async ({ trusted = true } = {}) => {
    const [cert, key] = ['cert', 'key'].map((name) => join(scratch(), name));
    const opensslArgs =
      'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 3650 -subj /CN=berth'.split(' ');
    await must(run('openssl', [...opensslArgs, '-keyout', key, '-out', cert]));
    if (trusted) await lxd.lxc('config', 'trust', CLIENT === 'lxc' ? 'add' : 'add-certificate', cert);
    const urls = {
      BERTH_INCUS_URL: `https://127.0.0.1:9,https://${address}:8443`,
      BERTH_INCUS_SERVER_CERT: join(lxd.folder, 'cluster.crt'),
    };
    return { BERTH_RUNTIME: 'incus', BERTH_INCUS_CERT: cert, BERTH_INCUS_KEY: key, ...urls };
  };

  /** Adds the member 'two', in the network namespace of process `pid`. */
  lxd.join = async (t, pid, memberAddress) => {
    const script = `mkdir -p /run/cgroups; mount --rbind /sys/fs/cgroup /run/cgroups; mount -t sysfs sys /sys
      mount --move /run/cgroups /sys/fs/cgroup; exec "$@"`;
    const enter = ['nsenter', '-t', `${pid}`, '-n', 'unshare', '--mount', 'sh', '-ec', script, 'sh'];
    const second = await startDaemon(t, enter);
    const token = (await lxd.lxc('cluster', 'add', 'two', '--quiet')).trim().split('\n').at(-1);
    await second.init({ cluster: { enabled: true, server_address: `${memberAddress}:8443`, cluster_token: token } });
    await until(async () => (await lxd.query('/cluster/members/two')).status === 'Online');
    return second;
  };
  return lxd;
}
