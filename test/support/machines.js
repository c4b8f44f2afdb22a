import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { readConfig } from '#src/config/config.js';
import { removeSharedFolder } from '#src/machines/host/jail.js';
import { must, scratch, until } from './run.js';
import { berth, startServer } from './server.js';

/** The base image takes minutes to build, so tests share the one that `npm test` has `berth setup` make. */
export const CACHE = readConfig({
  BERTH_CACHE: process.env.BERTH_CACHE,
  XDG_CACHE_HOME: process.env.XDG_CACHE_HOME,
}).cache;

export function machineFolders(server, kind = 'machines') {
  try {
    return readdirSync(join(server.data, kind));
  } catch {
    return [];
  }
}

/** A process can end between being listed and being looked at. */
export function readIfThere(path) {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return '';
  }
}

/** The ids of the host's processes that belong to a server's machines: those whose command line names its folder. */
export function machineProcesses(server) {
  return readdirSync('/proc').filter((pid) =>
    readIfThere(`/proc/${pid}/cmdline`).includes(join(server.data, 'machines')),
  );
}

export function descendants(pid) {
  const children = readIfThere(`/proc/${pid}/task/${pid}/children`).split(' ').filter(Boolean);
  return children.flatMap((child) => [child, ...descendants(child)]);
}

/** Rejects unless the doctor finds that this host can run machines. Child processes inherit a good answer. */
export async function checkHost() {
  if (process.env.TEST_HOST_CHECKED) return;
  const findings = JSON.parse(
    (await berth(['doctor', '--json', '--outbound', 'none'], { BERTH_CACHE: CACHE, BERTH_DATA: scratch() })).stdout,
  );
  const lacking = findings.find(({ level, message }) => level === 'problem' || message.includes('not built'));
  if (lacking) throw new Error(`${lacking.message} ${lacking.fix}`);
  process.env.TEST_HOST_CHECKED = '1';
}

/** A server that can run machines. They have no outbound network unless the test gives them one of its own. */
export async function startMachineServer(t, settings, options) {
  await checkHost();
  const defaults = {
    BERTH_CACHE: CACHE,
    BERTH_OUTBOUND: 'none',
    BERTH_SPARE_MACHINES: '0',
    BERTH_LIMIT_BOOT_TIME: '300s',
  };
  const server = await startServer({ teardown() {} }, { ...defaults, ...settings }, options);
  t.teardown(async () => {
    await server.stop();
    if (machineProcesses(server).length > 0) await must(berth(['stop-machines'], server.env));
    for (const kind of ['machines', 'volumes', 'build-caches'])
      for (const id of machineFolders(server, kind)) await removeSharedFolder(join(server.data, kind, id, 'disk'));
  });
  return server;
}

/** Ways into one of `user`'s machines, by the direct route. */
export function inside(user, name) {
  const start = (command, { options = [], ...rest } = {}) =>
    user.start(command, { options: ['-l', `vm+${name}`, ...options], ...rest });
  const machine = {
    start,
    run: (command, options) => start(command, options).done,
    /** Its output, trimmed. It must succeed. */
    sh: async (command, options) => (await must(machine.run(command, options))).trim(),
    /** Leaves a command running, and waits until it listens on `port`. */
    async serve(command, port = 8080) {
      await machine.sh(`setsid ${command} >/tmp/server-${port}.log 2>&1 </dev/null &`);
      await until(() => machine.sh(`ss -Hltn 'sport = ${port}'`), `${name} to listen on ${port}`);
    },
  };
  return machine;
}

/** What is unpacked in a cache belongs to ids that an ordinary user cannot remove files as. */
export async function emptyCache(cache) {
  for (const entry of readdirSync(join(cache, 'images'), { withFileTypes: true })) {
    if (entry.isDirectory()) await removeSharedFolder(join(cache, 'images', entry.name));
  }
}
