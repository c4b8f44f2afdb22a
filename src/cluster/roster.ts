import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import type { Changes, LocalChanges, Topic } from '../db/changes.js';
import type { Database } from '../db/database.js';
import { SILENCE_MS } from '../db/locks.js';
import type { Role } from '../lib/peer-config.js';
import { LEASE_MS, listMembers, succeed } from './members.js';
import { createWire, type Message } from './wire.js';

const BEAT_MS = 1000;

/** This server's view of the cluster: which servers are up, their roles, and which one is the leader. */
export interface Roster extends Pick<Changes, 'settle' | 'isCurrent'> {
  /** Returns this server's role as of its last heartbeat. The role changes only just before a lease is renewed. */
  role(): Role;
  onRole(listener: (role: Role) => void): void;
  /**
   * Returns the main server's address, or undefined if this server is the main one. With `'sound'`, it also returns
   * undefined unless the main server accepts work and both servers hold a lease.
   */
  main(how?: 'sound'): string | undefined;
  /**
   * Returns the address of the leader, which runs commands and pushes for the cluster, or undefined if this server is
   * the leader.
   */
  leader(): string | undefined;
  /** Tells the other servers whether they may forward work to this one. */
  setOpen(open: boolean): Promise<void>;
  /** Excludes a server from leader selection until its next heartbeat. */
  noteUnreachable(address: string): void;
  close(): Promise<void>;
}

interface Peer {
  role: Role;
  open: boolean;
  heardAt: number;
}

/** A change that is waiting for the other servers to confirm it. */
interface Round {
  /**
   * The servers that have yet to confirm, each with a timer for the end of its lease. Set when this server receives its
   * own change message.
   */
  awaited?: Map<string, NodeJS.Timeout>;
  finish(): void;
}

/**
 * Starts sending heartbeats and tracking the other servers. Resolves once this server holds a lease.
 *
 * A lease is measured from when a heartbeat was sent, but takes effect only once the sender has received that heartbeat
 * back and applied every earlier change. So a server that does not confirm a change loses its lease at most `LEASE_MS`
 * after its last heartbeat was received. Only durations are compared, so the hosts' clocks need not agree.
 */
export async function openRoster(options: {
  address: string;
  role: Role;
  database: Database;
  changes: LocalChanges;
  log: Logger;
}): Promise<Roster> {
  const { address: self, database, changes, log } = options;
  let { role } = options;
  const roleListeners: Parameters<Roster['onRole']>[0][] = [];
  const peers = new Map<string, Peer>();
  const rounds = new Map<string, Round>();
  /**
   * Resolves when every change received so far has been processed. The result is false if any of them could not be
   * applied.
   */
  let caughtUp = Promise.resolve(true);
  let [leaseEnds, echoAt, connectedAt, open] = [0, performance.now(), 0, false];
  let onLease = (): void => {};

  const isCurrent = (): boolean => performance.now() < leaseEnds;
  const leaseLeft = ({ heardAt }: Peer): number => heardAt + LEASE_MS - performance.now();

  function excuse(round: Round | undefined, address: string): void {
    clearTimeout(round?.awaited?.get(address));
    round?.awaited?.delete(address);
    if (round?.awaited?.size === 0) round.finish();
  }

  function awaitOthers(round: Round): void {
    const leased = [...peers].filter(([, peer]) => leaseLeft(peer) > 0);
    round.awaited = new Map(
      leased.map(([address, peer]) => [address, setTimeout(excuse, leaseLeft(peer), round, address)]),
    );
    if (leased.length === 0) round.finish();
  }

  function follow({ number, topic, id }: Extract<Message, { type: 'change' }>): void {
    const done = changes.catchUp(topic as Topic, id).then(
      () => wire.send({ type: 'done', from: self, number }).then(() => true),
      (error: unknown) => {
        wire.drop(error);
        return false;
      },
    );
    caughtUp = Promise.all([caughtUp, done]).then((both) => both.every(Boolean));
  }

  async function renewLease(sentAt: number): Promise<void> {
    echoAt = performance.now();
    if (!(await caughtUp)) return;
    leaseEnds = Math.max(leaseEnds, sentAt + LEASE_MS);
    onLease();
  }

  function hearBeat({ from, role: now, open: isOpen, at }: Extract<Message, { type: 'beat' }>): void {
    if (now === 'main') for (const peer of peers.values()) if (peer.role === 'main') peer.role = 'standby';
    if (from !== self) return void peers.set(from, { role: now, open: isOpen, heardAt: performance.now() });
    if (now !== role) {
      role = now;
      for (const tell of roleListeners) tell(now);
    }
    void renewLease(at);
  }

  function onMessage(message: Message): void {
    const { from } = message;
    if (message.type === 'beat') hearBeat(message);
    else if (message.type === 'done') excuse(rounds.get(message.number), from);
    else if (message.type === 'bye') {
      peers.delete(from);
      for (const round of rounds.values()) excuse(round, from);
      void stepIn();
    } else if (from !== self) follow(message);
    else {
      const round = rounds.get(message.number);
      if (round) awaitOthers(round);
    }
  }

  async function onConnect(): Promise<void> {
    caughtUp = Promise.resolve(true);
    const members = await listMembers(database.db);
    peers.clear();
    for (const member of members) {
      const heardAt = member.up ? performance.now() : Number.NEGATIVE_INFINITY;
      if (member.address !== self) peers.set(member.address, { role: member.role, open: member.up, heardAt });
    }
    await changes.catchUp(undefined, undefined);
    echoAt = performance.now();
    connectedAt = echoAt;
  }

  /**
   * Returns whether the main server has been silent long enough to replace. Silence counts from this server's last
   * reconnect, because a database outage silences every server.
   */
  function isMainGone(): boolean {
    const mains = [...peers.values()].filter((peer) => peer.role === 'main');
    return mains.every(({ heardAt }) => performance.now() - Math.max(heardAt, connectedAt) > SILENCE_MS);
  }

  async function stepIn(): Promise<void> {
    if (role !== 'standby' || !open || !isCurrent() || !isMainGone()) return;
    await succeed(database.db, self).then(beat, (error: unknown) => log.warn({ err: error }, 'could not take over'));
  }

  const wire = createWire({ database, log, onConnect, onMessage });
  await wire.open();
  const beat = (): Promise<void> => wire.send({ type: 'beat', from: self, role, open, at: performance.now() });
  const beating = setInterval(() => {
    if (performance.now() - echoAt > LEASE_MS) wire.drop('the database does not answer');
    void beat().then(stepIn);
  }, BEAT_MS);
  await new Promise<void>((resolve) => {
    onLease = resolve;
    void beat();
  });

  return {
    isCurrent,
    settle: (topic, id) =>
      new Promise((resolve) => {
        const number = randomUUID();
        // Give up after two leases. If this server loses the database now, the others still get the change from the
        // table's trigger.
        const timer = setTimeout(finish, 2 * LEASE_MS);
        function finish(): void {
          clearTimeout(timer);
          rounds.delete(number);
          resolve();
        }
        rounds.set(number, { finish });
        void wire.send({ type: 'change', from: self, number, topic, id });
      }),
    role: () => role,
    onRole: (listener) => void roleListeners.push(listener),
    main(how) {
      const [address, peer] = [...peers].find(([, each]) => each.role === 'main' && role !== 'main') ?? [];
      return !how || (peer?.open && leaseLeft(peer) > 0 && isCurrent()) ? address : undefined;
    },
    leader() {
      // Without a lease, this server has lost the database: it can do no work and receives no heartbeats, so any other
      // server is a better choice.
      const current = isCurrent();
      const able = [...peers].filter(([, peer]) => peer.open && (!current || leaseLeft(peer) > 0));
      const ranks = [...able, ...(current ? [[self, { role }] as const] : [])].map(
        ([address, each]) => `${each.role === 'main' ? 0 : 1}${address}`,
      );
      const first = ranks.sort()[0]?.slice(1);
      return first === self ? undefined : first;
    },
    async setOpen(now) {
      open = now;
      if (isCurrent()) await beat();
    },
    noteUnreachable: (address) => void Object.assign(peers.get(address) ?? {}, { open: false }),
    async close() {
      clearInterval(beating);
      if (isCurrent()) {
        leaseEnds = 0;
        await database.db.deleteFrom('servers').where('address', '=', self).execute();
        await wire.send({ type: 'bye', from: self });
      }
      wire.close();
    },
  };
}
