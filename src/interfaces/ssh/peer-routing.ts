import type { Socket } from 'node:net';
import { proxyHeaderFor } from '../../lib/net/proxy-protocol.js';
import type { Cluster } from '../../storage/peers/cluster.js';

/**
 * Forwards a client's whole connection, still encrypted, to the leader, which is the server that runs commands for the
 * others. Resolves to the socket to the leader, or to undefined if this server should serve the client itself.
 */
export async function forwardSshToLeader(
  { membership, peerListener }: Cluster,
  client: Socket,
): Promise<Socket | undefined> {
  const address = membership.leaderAddress();
  const leader = address === undefined ? undefined : await peerListener.dial(address, 'ssh').catch(() => undefined);
  if (!leader) return undefined;
  if (client.destroyed) return leader.destroy();
  leader.write(proxyHeaderFor(client));
  for (const [from, to] of [
    [client, leader],
    [leader, client],
  ] as const)
    from.once('close', () => to.destroySoon()).pipe(to);
  return leader;
}
