import type { Addresses } from '../../config/addresses.js';
import { BerthError } from '../../lib/errors.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Guest } from '../guest/guest.js';
import type { Machine, MachineRecords } from '../records/machine-records.js';
import type { Fleet } from './fleet.js';
import type { MachineLifecycle } from './lifecycle.js';

/**
 * Starts pi, the coding agent, in tmux. The task arrives on stdin and is passed through a file, so that no shell
 * interprets it. A space is put before the task so that pi does not read it as a flag or a file name.
 */
const START_AGENT_SCRIPT = `set -e; mkdir -p ~/.pi; cat >~/.pi/task
  tmux -u new-session -d -s main 'pi " $(cat ~/.pi/task)"; exec bash -l'`;

/**
 * Starts the coding agent in a new machine. `folder` must be a validated name, since it is put into a shell command.
 */
export async function startAgent(
  lifecycle: MachineLifecycle,
  machine: Machine,
  { prompt, folder = '' }: { prompt: string; folder?: string },
  context: Parameters<MachineLifecycle['startProcess']>[2],
): Promise<void> {
  const process = await lifecycle.startProcess(
    machine,
    { command: `cd ~/${folder} && which pi >/dev/null || exit; ${START_AGENT_SCRIPT}` },
    context,
  );
  process.stdin.end(prompt);
  for (const output of [process.stdout, process.stderr]) output.resume();
  if ((await process.wait(context.signal)) === 0) return;
  const message = 'The agent could not be started, so the machine was not made.';
  throw new BerthError({
    code: 'no_agent',
    message,
    fix: 'Use an image that has pi and tmux, as the default one does.',
  });
}

/** Keeps each named machine's AGENTS.md up to date with its name, port and visibility. */
export function syncAgentInstructions({
  fleet,
  records,
  changes,
  addresses,
}: {
  fleet: Fleet;
  records: MachineRecords;
  changes: ChangeFeed;
  addresses: Addresses;
}): void {
  function sendDetails({ name, port, public: isPublic }: Machine, guest: Guest | undefined): void {
    if (name)
      guest?.console.send(
        `about ${name} ${addresses.url(name)} ${port} ${isPublic ? 'public' : 'private'} ${addresses.ssh().trim()}`,
      );
  }
  fleet.onStart(async (machine, guest) => sendDetails(machine, guest));
  changes.subscribe('machine', async (id) => {
    const machine = id && fleet.status(id)?.guest ? await records.reload(id).catch(() => undefined) : undefined;
    if (machine) sendDetails(machine, fleet.status(machine.id)?.guest);
  });
}
