/* What can go wrong. Each fault resolves to the function that mends it, if the server is not to do that itself. */
import { readdirSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { descendants, machineProcesses, readIfThere } from '../support/machines.js';

function kill(pids) {
  for (const pid of pids) {
    try {
      process.kill(Number(pid), 'SIGKILL');
    } catch {
      // It has ended by itself.
    }
  }
}

/** The processes of a program that work inside a folder, whoever their parent now is. */
export function workingIn(folder, program) {
  return readdirSync('/proc').filter((pid) => {
    try {
      return readlinkSync(`/proc/${pid}/cwd`).startsWith(folder) && program.test(readIfThere(`/proc/${pid}/comm`));
    } catch {
      return false;
    }
  });
}

export const gitsOf = (server) => workingIn(join(server.data, 'storage'), /^(git|p\w+-receive)/);
const postgresOf = (server) => workingIn(join(server.data, 'postgres'), /^postgres/);
const oneOf = (all, random) => all.slice(Math.floor(random() * all.length)).slice(0, 1);

export const FAULTS = {
  async berth({ server, restart }) {
    await server.stop('SIGKILL');
    return restart;
  },
  async postgres({ server }) {
    kill(postgresOf(server));
  },
  async backend({ server, random }) {
    kill(oneOf(postgresOf(server).slice(1), random));
  },
  async git({ server, random }) {
    // Git runs for moments at a time, so it has to be waited for.
    for (let tries = 0; tries < 500 && gitsOf(server).length === 0; tries++) await sleep(2);
    await sleep(random() * 60);
    kill(random() < 0.5 ? gitsOf(server) : oneOf(gitsOf(server), random));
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
    kill([...everything, ...postgresOf(server), ...gitsOf(server), ...machineProcesses(server)]);
    await server.running.done;
    return () => disk.restorePower().then(restart);
  },
};
