/*
 * Injects faults while clients are busy, and checks after each one that acknowledged changes are still there and that
 * the others are complete or absent. It prints one line of JSON, and fails at the first loss. The seed chooses the
 * faults, their timing and the clients' steps, but not how the processes interleave.
 */
import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { apiAs } from '../support/api.js';
import { startAppServer } from '../support/apps.js';
import { startLlmServer } from '../support/llm.js';
import { machineFolders, machineProcesses } from '../support/machines.js';
import { readIfThere } from '../support/processes.js';
import { run, scratch, until } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { startClients } from './clients.js';
import { createDisk } from './disk.js';
import { FAULTS, gitProcesses } from './faults.js';

const FSCK_EVERY = 25;
const SETTLE_SECONDS = 100;

const stringFlag = (value) => ({ type: 'string', default: value });
const { values: flags } = parseArgs({
  options: {
    faults: stringFlag('500'),
    seed: stringFlag('1'),
    only: stringFlag(Object.keys(FAULTS).join()),
    'without-fsync': { type: 'boolean' },
  },
});

/** Mulberry32. */
function seeded(seed) {
  let state = seed;
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), 1 | state);
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed;
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}

/** Lists the resources that the server still holds although no client is active. */
async function findLeaks(server) {
  const [{ ids, ...counts }] = await server.sql(`select array(select id::text from machines) as ids,
    (select count(*) from pg_locks where locktype = 'advisory') as locks, (select count(*) from holds) as holds,
    (select count(*) from releases where state = 'deploying') as deploys,
    (select count(*) from machines where wanted in ('creating', 'removing')) as "half-made machines",
    (select count(*) - 1 from machines where app_id is not null) as "machines of the app"`);
  const isStray = (text) => !ids.some((id) => text.includes(id));
  const all = {
    ...counts,
    gits: gitProcesses(server).length,
    disks: machineFolders(server).filter(isStray).length,
    guests: machineProcesses(server)
      .map((pid) => readIfThere(`/proc/${pid}/cmdline`))
      .filter((line) => line && isStray(line)).length,
  };
  return Object.entries(all).flatMap(([what, count]) => (Number(count) > 0 ? `Leaked ${what}: ${count}` : []));
}

async function findLosses({ server, api }, clients, withFsck) {
  let leaks = [];
  async function hasSettled() {
    leaks = await api
      .must('GET /sites')
      .then(() => findLeaks(server))
      .catch((error) => [error.message]);
    return leaks.length === 0;
  }
  await until(hasSettled, '', SETTLE_SECONDS).catch(() => {});
  const found = await Promise.all(clients.map(({ check }) => check().catch((error) => [error.message])));
  const fsck = withFsck && (await berth(['fsck', '--json'], server.env));
  return [...leaks, ...found.flat(), ...(fsck?.status ? [fsck.stdout + fsck.stderr] : [])];
}

async function createContext(scope) {
  const disk = await createDisk();
  scope.teardown(disk.unmount);
  const data = join(disk.path, 'data');
  mkdirSync(join(data, 'storage'), { recursive: true, mode: 0o700 });
  // The base image is larger than the disk.
  symlinkSync(scratch(), join(data, 'storage/images'));
  const preload = flags['without-fsync']
    ? ['--import', fileURLToPath(new URL('without-fsync.js', import.meta.url))]
    : [];
  const command = [process.execPath, ...preload, PROGRAM, 'serve'];
  const highRateLimits = Object.fromEntries(
    ['API', 'VISITOR', 'SITE'].map((whose) => [`BERTH_LIMIT_${whose}_CALLS`, '1000000']),
  );
  // With a URL that stays the same, the app is adopted after a crash.
  const settings = {
    BERTH_DATA: data,
    BERTH_PUBLIC_HTTPS_PORT: '443',
    BERTH_LIMIT_DISK_RESERVE: '20MB',
    ...highRateLimits,
  };
  const { server, admin: user } = await startLlmServer(scope, settings, (t, all) =>
    startAppServer(t, all, { command }),
  );
  const api = await apiAs(server, user, '--scope read,deploy,llm');
  return { server, user, api, disk, restart: () => server.start(), random: seeded(Number(flags.seed) + 1) };
}

const cleanUps = [];
const report = { faults: {}, acknowledged: 0, unacknowledged: 0, losses: [] };
try {
  const context = await createContext({ teardown: (cleanUp) => cleanUps.unshift(cleanUp) });
  const clients = await startClients(context);
  // Otherwise the first loss would be of the server's own keys, and not of anything that the clients look for.
  if (flags['without-fsync']) await run('sync', ['--file-system', context.disk.path]);
  const random = seeded(Number(flags.seed));
  const total = Number(flags.faults);
  let remainingKinds = [];

  for (let round = 1; round <= total && report.losses.length === 0; round++) {
    if (remainingKinds.length === 0) remainingKinds = flags.only.split(',');
    const [kind] = remainingKinds.splice(Math.floor(random() * remainingKinds.length), 1);
    let working = true;
    const busy = clients.map(async ({ step }) => {
      while (working) {
        report[(await step()) ? 'acknowledged' : 'unacknowledged']++;
        await sleep(20);
      }
    });
    await sleep(150 + random() * 600);
    const recover = await FAULTS[kind]({ ...context, random: seeded(Math.floor(random() * 2 ** 31)) });
    await sleep(100);
    working = false;
    const timeout = sleep(SETTLE_SECONDS * 1000, ['A client got no answer'], { ref: false });
    const hung = await Promise.race([Promise.all(busy).then(() => []), timeout]);
    const recoveryErrors = await Promise.resolve(recover?.()).then(
      () => [],
      (error) => [error.message],
    );
    report.faults[kind] = (report.faults[kind] ?? 0) + 1;
    const crashed = context.server.running.child.exitCode === null ? [] : ['The server has exited'];
    const losses = [
      ...hung,
      ...crashed,
      ...(recoveryErrors.length > 0
        ? recoveryErrors
        : await findLosses(context, clients, round % FSCK_EVERY === 0 || round === total)),
    ];
    report.losses = losses.map((loss) => `After fault ${round} (${kind}): ${loss}`);
    console.error(`${round} ${kind}`);
    if (losses.length > 0) console.error(context.server.running.stderr().slice(-6000));
  }
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}
console.log(JSON.stringify(report));
process.exitCode = report.losses.length > 0 ? 1 : 0;
