import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import {
  type NamespacedProcess,
  type NamespacedProcessOptions,
  startNamespacedProcess,
} from '../host/namespaced-process.js';
import { connectNetwork } from '../host/network.js';
import { type ProcessHandle, startWithHandle, WATCHDOG_COMMAND } from './process-handle.js';

/**
 * Starts a machine's namespaced process. The command's stdin and stdout become the console, and its network follows
 * `policy`.
 */
export function startNetworkedProcess(
  folder: string,
  options: NamespacedProcessOptions & { onStart?(namespaced: NamespacedProcess): void },
  policy: NetworkPolicy,
): Promise<ProcessHandle> {
  return startWithHandle(folder, async (descriptors, lifeline) => {
    const namespaced = await startNamespacedProcess({
      ...options,
      command: [...WATCHDOG_COMMAND, ...options.command],
      descriptors: [...descriptors, ...(options.descriptors ?? [])],
      outlivesServer: true,
      async prepare(pid) {
        await options.prepare?.(pid);
        await connectNetwork(pid, policy, lifeline);
      },
    });
    options.onStart?.(namespaced);
    return { ...namespaced, network: namespaced.pid };
  });
}
