import { type Cell, type CellOptions, startCell } from '../host/cell.js';
import { connectNetwork, type NetworkPolicy } from '../host/network.js';
import { KEEPER, startTethered, type Tether } from './tether.js';

/**
 * Starts a machine's namespaced process. The command's stdin and stdout become the console, and its network follows
 * `policy`.
 */
export function startNetworkedCell(
  folder: string,
  options: CellOptions & { onStart?(cell: Cell): void },
  policy: NetworkPolicy,
): Promise<Tether> {
  return startTethered(folder, async (descriptors, lifeline) => {
    const cell = await startCell({
      ...options,
      command: [...KEEPER, ...options.command],
      descriptors: [...descriptors, ...(options.descriptors ?? [])],
      outlivesServer: true,
      async prepare(pid) {
        await options.prepare?.(pid);
        await connectNetwork(pid, policy, lifeline);
      },
    });
    options.onStart?.(cell);
    return { ...cell, network: cell.pid };
  });
}
