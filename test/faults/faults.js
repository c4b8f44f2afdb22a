/* The faults that can be injected. Each resolves to a recovery function, unless the server must recover by itself. */
import { readdirSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { machineProcesses } from '../support/machines.js';
import { descendants, readIfThere } from '../support/processes.js';

function kill(pids) {
  for (const pid of pids) {
    try {
      process.kill(Number(pid), 'SIGKILL');
    } catch {
      // The process has already exited.
    }
  }
}

/** Lists a program's processes whose working directory is under `folder`, including orphaned ones. */
export function workingIn(folder, program) {
  return readdirSync('/proc').filter((pid) => {
    try {
      return readlinkSync(`/proc/${pid}/cwd`).startsWith(folder) && program.test(readIfThere(`/proc/${pid}/comm`));
    } catch {
      return false;
    }
  });
}

export const gitProcesses = (server) => workingIn(join(server.data, 'storage'), /^(git|p\w+-receive)/);
const postgresProcesses = (server) => workingIn(join(server.data, 'postgres'), /^postgres/);
const oneOf = (all, random) => all.slice(Math.floor(random() * all.length)).slice(0, 1);

export const FAULTS = {
  async berth({ server, restart }) {
    await server.stop('SIGKILL');
    return restart;
  },
  async postgres({ server }) {
    kill(postgresProcesses(server));
  },
  async backend({ server, random }) {
    kill(oneOf(postgresProcesses(server).slice(1), random));
  },
  async git({ server, random }) {
    // Git processes are short-lived, so wait for one to appear.
    for (let tries = 0; tries < 500 && gitProcesses(server).length === 0; tries++) await sleep(2);
    await sleep(random() * 60);
    kill(random() < 0.5 ? gitProcesses(server) : oneOf(gitProcesses(server), random));
  },
  async guest({ server, random }) {
    kill(oneOf(machineProcesses(server), random));
  },
  async full({ disk, random }) {
    await disk.fill();
    await sleep(500 + random() * 1000);
    disk.empty();
  },
  async power({ server, disk, restart }) {
    const everything = [server.running.child.pid, ...descendants(server.running.child.pid)];
    await disk.cutPower();
    kill([...everything, ...postgresProcesses(server), ...gitProcesses(server), ...machineProcesses(server)]);
    await server.running.done;
    return () => disk.restorePower().then(restart);
  },
};
