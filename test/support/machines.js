import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { readConfig } from '#src/config/config.js';
import { removeSharedFolder } from '#src/machines/host/jail.js';
import { readIfThere } from './processes.js';
import { must, scratch, until } from './run.js';
import { berth, startServer } from './server.js';

/** The image cache that all tests share, because the base image takes minutes to build. `npm test` fills it. */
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

/** Returns the pids of a server's machines, found by the data folder in their command lines. */
export function machineProcesses(server) {
  return readdirSync('/proc').filter((pid) =>
    readIfThere(`/proc/${pid}/cmdline`).includes(join(server.data, 'machines')),
  );
}

/**
 * Rejects unless `berth doctor` finds that this host can run machines. After a success, child processes skip the check.
 */
export async function checkHost() {
  if (process.env.TEST_HOST_CHECKED) return;
  const findings = JSON.parse(
    (await berth(['doctor', '--json', '--outbound', 'none'], { BERTH_CACHE: CACHE, BERTH_DATA: scratch() })).stdout,
  );
  const problem = findings.find(({ level, message }) => level === 'problem' || message.includes('not built'));
  if (problem) throw new Error(`${problem.message} ${problem.fix}`);
  process.env.TEST_HOST_CHECKED = '1';
}

/** Starts a server that can run machines. They have no outbound network unless the test sets one up. */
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

/** Returns functions that run commands in one of `user`'s machines, by logging in as `vm+NAME`. */
export function inside(user, name) {
  const start = (command, { options = [], ...rest } = {}) =>
    user.start(command, { options: ['-l', `vm+${name}`, ...options], ...rest });
  const machine = {
    start,
    run: (command, options) => start(command, options).done,
    /** Resolves to the command's trimmed output, and rejects if it fails. */
    sh: async (command, options) => (await must(machine.run(command, options))).trim(),
    /** Starts a command in the background, and waits until it listens on `port`. */
    async serve(command, port = 8080) {
      await machine.sh(`setsid ${command} >/tmp/server-${port}.log 2>&1 </dev/null &`);
      await until(() => machine.sh(`ss -Hltn 'sport = ${port}'`), `${name} to listen on ${port}`);
    },
  };
  return machine;
}

/**
 * Removes a cache's unpacked images. Their files belong to mapped user ids, so an ordinary user cannot just delete
 * them.
 */
export async function emptyCache(cache) {
  for (const entry of readdirSync(join(cache, 'images'), { withFileTypes: true })) {
    if (entry.isDirectory()) await removeSharedFolder(join(cache, 'images', entry.name));
  }
}
