import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import type { ServerRole } from '../../config/peer-config.js';
import { LOCK_SESSION_TIMEOUT_MS } from '../db/advisory-locks.js';
import type { ChangeFeed, ChangeTopic, LocalChangeFeed } from '../db/change-feed.js';
import type { Database } from '../db/database.js';
import { type ClusterMessage, createClusterBus } from './message-bus.js';
import { LEASE_MS, listServers, promoteStandby } from './server-registry.js';

const HEARTBEAT_MS = 1000;

/** This server's view of the cluster: which servers are up, their roles, and which one is the leader. */
export interface ClusterMembership extends Pick<ChangeFeed, 'propagate' | 'isCurrent'> {
  /**
   * Returns this server's role as of its last heartbeat. A role change is always applied before the lease is renewed,
   * so a server that has been replaced as main never holds a new lease in its old role.
   */
  role(): ServerRole;
  onRoleChange(listener: (role: ServerRole) => void): void;
  /**
   * Returns the main server's address, or undefined if this server is the main one or none is known. Pass `'sound'` to
   * get the address only if the main server is usable now: it accepts work, and both it and this server have a recent
   * heartbeat.
   */
  mainAddress(requirement?: 'sound'): string | undefined;
  /**
   * Returns the address of the leader, which runs commands and pushes for the cluster, or undefined if this server is
   * the leader.
   */
  leaderAddress(): string | undefined;
  /** Tells the other servers whether they may forward work to this one. */
  setAcceptingWork(open: boolean): Promise<void>;
  /** Excludes a server from leader selection until its next heartbeat. */
  markUnreachable(address: string): void;
  close(): Promise<void>;
}

interface Peer {
  role: ServerRole;
  open: boolean;
  lastHeartbeatAt: number;
}

/** A change that is waiting for the other servers to confirm it. */
interface Confirmation {
  /**
   * The servers that have yet to confirm the change. Each has a timer that stops waiting for it when its lease ends.
   * This is unset until the change message comes back from Postgres to this server.
   */
  pendingPeers?: Map<string, NodeJS.Timeout>;
  finish(): void;
}

/**
 * Starts sending heartbeats and tracking the other servers. Resolves once this server holds a lease, which is the
 * period during which it may trust its caches.
 *
 * A heartbeat renews its sender's lease until `LEASE_MS` after it was sent. The renewal takes effect only once the
 * sender has received that heartbeat back and applied every earlier change. So if a server does not confirm a change,
 * the others need wait only until `LEASE_MS` after its last heartbeat: by then it has stopped trusting its caches.
 *
 * Only durations are compared, so the hosts' clocks need not agree.
 */
export async function openClusterMembership(options: {
  address: string;
  role: ServerRole;
  database: Database;
  changes: LocalChangeFeed;
  log: Logger;
}): Promise<ClusterMembership> {
  const { address: self, database, changes, log } = options;
  let { role } = options;
  const roleListeners: Parameters<ClusterMembership['onRoleChange']>[0][] = [];
  const peers = new Map<string, Peer>();
  const confirmations = new Map<string, Confirmation>();
  /**
   * Resolves when every change received so far has been processed. The result is false if any of them could not be
   * applied.
   */
  let caughtUp = Promise.resolve(true);
  let [leaseEndsAt, ownHeartbeatAt, connectedAt, open] = [0, performance.now(), 0, false];
  let onLease = (): void => {};

  const isCurrent = (): boolean => performance.now() < leaseEndsAt;
  const leaseLeft = ({ lastHeartbeatAt }: Peer): number => lastHeartbeatAt + LEASE_MS - performance.now();

  function stopWaitingFor(confirmation: Confirmation | undefined, address: string): void {
    clearTimeout(confirmation?.pendingPeers?.get(address));
    confirmation?.pendingPeers?.delete(address);
    if (confirmation?.pendingPeers?.size === 0) confirmation.finish();
  }

  function awaitConfirmations(confirmation: Confirmation): void {
    const leased = [...peers].filter(([, peer]) => leaseLeft(peer) > 0);
    confirmation.pendingPeers = new Map(
      leased.map(([address, peer]) => [address, setTimeout(stopWaitingFor, leaseLeft(peer), confirmation, address)]),
    );
    if (leased.length === 0) confirmation.finish();
  }

  function applyPeerChange({ number, topic, id }: Extract<ClusterMessage, { type: 'change' }>): void {
    const done = changes.catchUp(topic as ChangeTopic, id).then(
      () => bus.send({ type: 'done', from: self, number }).then(() => true),
      (error: unknown) => {
        bus.drop(error);
        return false;
      },
    );
    caughtUp = Promise.all([caughtUp, done]).then((both) => both.every(Boolean));
  }

  async function renewLease(sentAt: number): Promise<void> {
    ownHeartbeatAt = performance.now();
    if (!(await caughtUp)) return;
    leaseEndsAt = Math.max(leaseEndsAt, sentAt + LEASE_MS);
    onLease();
  }

  function onHeartbeat({ from, role: senderRole, open: isOpen, at }: Extract<ClusterMessage, { type: 'beat' }>): void {
    if (senderRole === 'main') for (const peer of peers.values()) if (peer.role === 'main') peer.role = 'standby';
    if (from !== self)
      return void peers.set(from, { role: senderRole, open: isOpen, lastHeartbeatAt: performance.now() });
    if (senderRole !== role) {
      role = senderRole;
      for (const listener of roleListeners) listener(senderRole);
    }
    void renewLease(at);
  }

  function onMessage(message: ClusterMessage): void {
    const { from } = message;
    if (message.type === 'beat') onHeartbeat(message);
    else if (message.type === 'done') stopWaitingFor(confirmations.get(message.number), from);
    else if (message.type === 'bye') {
      peers.delete(from);
      for (const confirmation of confirmations.values()) stopWaitingFor(confirmation, from);
      void takeOverIfNeeded();
    } else if (from !== self) applyPeerChange(message);
    else {
      const confirmation = confirmations.get(message.number);
      if (confirmation) awaitConfirmations(confirmation);
    }
  }

  async function onConnect(): Promise<void> {
    caughtUp = Promise.resolve(true);
    const members = await listServers(database.db);
    peers.clear();
    for (const member of members) {
      const lastHeartbeatAt = member.up ? performance.now() : Number.NEGATIVE_INFINITY;
      if (member.address !== self) peers.set(member.address, { role: member.role, open: member.up, lastHeartbeatAt });
    }
    await changes.catchUp(undefined, undefined);
    ownHeartbeatAt = performance.now();
    connectedAt = ownHeartbeatAt;
  }

  /**
   * Returns whether the main server has gone without a heartbeat for long enough to be replaced. Only the time since
   * this server last connected to the database counts, because nobody can send heartbeats during a database outage.
   */
  function isMainDown(): boolean {
    const mains = [...peers.values()].filter((peer) => peer.role === 'main');
    return mains.every(
      ({ lastHeartbeatAt }) => performance.now() - Math.max(lastHeartbeatAt, connectedAt) > LOCK_SESSION_TIMEOUT_MS,
    );
  }

  async function takeOverIfNeeded(): Promise<void> {
    if (role !== 'standby' || !open || !isCurrent() || !isMainDown()) return;
    await promoteStandby(database.db, self).then(sendHeartbeat, (error: unknown) =>
      log.warn({ err: error }, 'could not take over'),
    );
  }

  const bus = createClusterBus({ database, log, onConnect, onMessage });
  await bus.open();
  const sendHeartbeat = (): Promise<void> => bus.send({ type: 'beat', from: self, role, open, at: performance.now() });
  const heartbeatTimer = setInterval(() => {
    if (performance.now() - ownHeartbeatAt > LEASE_MS) bus.drop('the database does not answer');
    void sendHeartbeat().then(takeOverIfNeeded);
  }, HEARTBEAT_MS);
  await new Promise<void>((resolve) => {
    onLease = resolve;
    void sendHeartbeat();
  });

  return {
    isCurrent,
    propagate: (topic, id) =>
      new Promise((resolve) => {
        const number = randomUUID();
        // Stop waiting after twice the lease time. If this server has lost the database, no confirmation will arrive,
        // but the others still learn of the change from the table's trigger.
        const timer = setTimeout(finish, 2 * LEASE_MS);
        function finish(): void {
          clearTimeout(timer);
          confirmations.delete(number);
          resolve();
        }
        confirmations.set(number, { finish });
        void bus.send({ type: 'change', from: self, number, topic, id });
      }),
    role: () => role,
    onRoleChange: (listener) => void roleListeners.push(listener),
    mainAddress(requirement) {
      const [address, peer] = [...peers].find(([, each]) => each.role === 'main' && role !== 'main') ?? [];
      return !requirement || (peer?.open && leaseLeft(peer) > 0 && isCurrent()) ? address : undefined;
    },
    leaderAddress() {
      // Without a lease, this server has lost the database: it can do no work and receives no heartbeats, so any other
      // server is a better choice.
      const hasLease = isCurrent();
      const candidates = [...peers].filter(([, peer]) => peer.open && (!hasLease || leaseLeft(peer) > 0));
      const ranks = [...candidates, ...(hasLease ? [[self, { role }] as const] : [])].map(
        ([address, each]) => `${each.role === 'main' ? 0 : 1}${address}`,
      );
      const first = ranks.sort()[0]?.slice(1);
      return first === self ? undefined : first;
    },
    async setAcceptingWork(isAccepting) {
      open = isAccepting;
      if (isCurrent()) await sendHeartbeat();
    },
    markUnreachable: (address) => void Object.assign(peers.get(address) ?? {}, { open: false }),
    async close() {
      clearInterval(heartbeatTimer);
      if (isCurrent()) {
        leaseEndsAt = 0;
        await database.db.deleteFrom('servers').where('address', '=', self).execute();
        await bus.send({ type: 'bye', from: self });
      }
      bus.close();
    },
  };
}
