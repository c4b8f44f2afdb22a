import type { AppRuntime } from './app-runtime.js';
import type { ProcessGroup } from './process-group.js';

const readyProcessGroups = ({ live, replicas }: AppRuntime): ProcessGroup[] =>
  [live, ...replicas].flatMap((instance) => (instance?.processGroup?.ready ? instance.processGroup : []));

/**
 * Picks the machine to send a request to: the one with the fewest open requests, taking turns among ties. A machine
 * that fails its health check is used only if they all fail. Returns undefined if none is ready.
 */
export function pickProcessGroup(appRuntime: AppRuntime): ProcessGroup | undefined {
  if (appRuntime.replicas.length === 0)
    return appRuntime.live?.processGroup?.ready ? appRuntime.live.processGroup : undefined;
  const ready = readyProcessGroups(appRuntime);
  const healthy = ready.filter((processGroup) => !processGroup.unhealthy);
  const candidates = healthy.length > 0 ? healthy : ready;
  const fewest = Math.min(...candidates.map(({ traffic }) => traffic.openCount()));
  const leastLoaded = candidates.filter(({ traffic }) => traffic.openCount() === fewest);
  return leastLoaded[appRuntime.roundRobinCounter++ % leastLoaded.length];
}

/**
 * Starts a health check of each ready replica. An app with one machine is not checked, since its requests have nowhere
 * else to go.
 */
export function checkReplicaHealth(appRuntime: AppRuntime): void {
  if (appRuntime.replicas.length > 0)
    for (const processGroup of readyProcessGroups(appRuntime)) processGroup.checkHealth();
}
