import { randomUUID } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { createDrivers } from '#src/machines/drivers/drivers.js';
import { bootGuest } from '#src/machines/guest/guest.js';
import { createDiskFolders } from '#src/machines/host/disk-folders.js';
import { createImageStore } from '#src/machines/images/image-store.js';
import { createMachineSizes } from '#src/machines/records/machine-sizes.js';
import { CACHE, inside, machineProcesses, startMachineServer } from '../test/support/machines.js';
import { descendants } from '../test/support/processes.js';
import { must, scratch, until } from '../test/support/run.js';
import { createUser } from '../test/support/user.js';
import { formatFigure, formatRow, interleaved, timed } from './support.js';

const ROUNDS = 7;
/** Long enough for the warm pool to refill, and for the idle dialer process to exit. */
const SETTLE_MS = 12_000;

/**
 * Times QEMU from power-on to the first command, with the same kernel, image and size, but with no server or ssh
 * client.
 */
async function coldBoot() {
  const { signal } = new AbortController();
  const store = createImageStore({ data: scratch(), storage: scratch(), cache: CACHE });
  const folders = createDiskFolders({ data: scratch() });
  const [id, base] = [randomUUID(), await store.builtBase()];
  // The driver looks for a boot snapshot in `folders.cached`. An empty folder forces a cold boot.
  const images = { ...store, folders: { ...store.folders, cached: scratch() } };
  const driver = createDrivers({ images, network: { outbound: false, allowed: [] }, signal }).qemu;
  const spec = {
    id,
    hostname: 'cold',
    folder: await folders.create(id),
    image: base,
    kit: base,
    ...createMachineSizes(() => []).defaultSize(),
  };
  await driver.isolation();
  let guest;
  const elapsed = await timed(async () => {
    guest = await bootGuest({ driver, spec, timeoutSeconds: 120, signal });
    const process = await guest.start({ command: 'true' });
    for (const output of [process.stdout, process.stderr]) output.resume();
    await process.wait(signal);
  });
  await guest.stop();
  return elapsed;
}

/**
 * Returns the host memory that a server's machines use, in MiB: their proportional set size, plus each guest's whole
 * memory file.
 */
function machineMemory(server) {
  const pids = [...new Set(machineProcesses(server).flatMap((pid) => [pid, ...descendants(pid)]))];
  const kib = (pid) => {
    const totals = readFileSync(`/proc/${pid}/smaps_rollup`, 'utf8');
    const field = (name) => Number(new RegExp(`^${name}:\\s+(\\d+)`, 'm').exec(totals)?.[1] ?? 0);
    const isQemu = readFileSync(`/proc/${pid}/comm`, 'utf8').startsWith('qemu');
    const file = isQemu ? statSync(`/proc/${pid}/root/tmp/memory`, { throwIfNoEntry: false }) : undefined;
    return field('Pss') + (file ? file.blocks / 2 - field('Pss_Shmem') : 0);
  };
  return pids.reduce((sum, pid) => sum + kib(pid), 0) / 1024;
}

export async function* machines(scope) {
  const [withPool, withoutPool] = [
    await startMachineServer(scope, { BERTH_SPARE_MACHINES: '1' }),
    await startMachineServer(scope),
  ];
  const users = new Map([
    [withPool, await createUser(withPool, 'bench')],
    [withoutPool, await createUser(withoutPool, 'bench')],
  ]);
  await until(() => machineProcesses(withPool).length > 0);

  const firstCommand = (server) => async (round) => {
    const [user, name] = [users.get(server), `timed-${round}`];
    await sleep(SETTLE_MS / 2);
    const elapsed = await timed(() => must(user.ssh(`new ${name}`)).then(() => inside(user, name).sh('true')));
    await must(user.ssh(`rm ${name} --yes`));
    return elapsed;
  };
  const ms = await interleaved(ROUNDS, {
    cold: coldBoot,
    warm: firstCommand(withPool),
    bare: firstCommand(withoutPool),
  });
  const comparisonRow = (title, figure, target) =>
    formatRow(
      `${title}, against a cold boot`,
      `${formatFigure(figure)} and ${formatFigure(ms.cold)} ms`,
      figure / ms.cold,
      target,
    );
  yield comparisonRow('`new` to first command', ms.warm, ['<=', 0.1]);
  yield comparisonRow('The same with no spare machine', ms.bare);

  const user = users.get(withoutPool);
  await must(user.ssh('new idle'));
  await inside(user, 'idle').sh('true');
  await sleep(SETTLE_MS);
  const { memoryMib } = await user.json('show idle');
  for (const [title, server] of [
    ['an idle machine', withoutPool],
    ['the spare machine', withPool],
  ]) {
    const used = machineMemory(server);
    yield formatRow(
      `Host memory of ${title}, against its size`,
      `${formatFigure(used)} and ${formatFigure(memoryMib)} MiB`,
      used / memoryMib,
      ['<=', 0.5],
    );
  }
}
