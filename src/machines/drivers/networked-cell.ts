import { readFileSync } from 'node:fs';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { packagePath } from '../../lib/files.js';
import { type Cell, type CellOptions, startCell } from '../host/cell.js';
import { createDialer, type Dialer } from '../host/dialer.js';
import { connectNetwork, type NetworkPolicy } from '../host/network.js';
import type { Instance } from './driver.js';

/** The command prefix that ties a machine's life to the server's. */
export const KEEPER = ['bash', '--norc', '-c', readFileSync(packagePath('templates/host/keeper'), 'utf8'), 'keeper'];

export interface NetworkedCell extends Cell, Pick<Instance, 'console' | 'kill' | 'ended'> {
  dialer: Dialer;
}

/** A cell for a machine: its command's stdin and stdout are the console, and its network follows `policy`. */
export async function startNetworkedCell(options: CellOptions, policy: NetworkPolicy): Promise<NetworkedCell> {
  let disconnect = (): void => {};
  const cell = await startCell({
    ...options,
    command: [...KEEPER, ...options.command],
    outlivesServer: true,
    async prepare(pid) {
      await options.prepare?.(pid);
      disconnect = await connectNetwork(pid, policy).catch((error: unknown) => {
        const message = `The host could not give the machine a network (${errorMessage(error)}).`;
        throw new BerthError({ code: 'not_set_up', message, fix: "The server's operator can run: berth doctor" });
      });
    },
  });
  const { child } = cell;
  const dialer = createDialer(cell.pid);
  child.once('exit', () => {
    dialer.close();
    disconnect();
    child.stdout.resume();
  });
  return {
    ...cell,
    dialer,
    console: { input: child.stdin, output: child.stdout },
    kill: () => void child.kill('SIGKILL'),
    ended: cell.done.then(() => undefined, errorMessage),
  };
}
