import type { Socket } from 'node:net';
import type { Duplex, Readable, Writable } from 'node:stream';
import type { Logger } from 'pino';
import type { Runtime } from '../../config/config.js';
import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import type { ImageStore } from '../images/image-store.js';
import type { RuntimeState } from './runtime-state.js';

export type { Runtime };

export interface MachineSize {
  cpus: number;
  memoryMib: number;
  diskMib: number;
}

/**
 * A machine's second disk, which outlives the machine. It can be attached to two machines, as long as only one uses it
 * at a time.
 */
export interface VolumeSpec {
  /** Whether the volume holds an app's data or its build cache. */
  kind: 'data' | 'cache';
  appId: string;
  /** The volume's folder, which has the same layout as a machine's. */
  folder: string;
  sizeMib: number;
  /** The volume's top-level folders. Each appears in the guest as /NAME. */
  mountPoints: string[];
}

/** Everything that a driver needs to start a machine. */
export interface MachineSpec extends MachineSize {
  id: string;
  hostname: string;
  /**
   * The machine's private folder. For a machine that runs on this host, the subfolder `disk` holds its disk, in a
   * format that the driver chooses.
   */
  folder: string;
  /** The hash of the image underneath the machine's disk. */
  image: string;
  /** The hash of the boot image, which supplies the kernel and the guest tools. */
  kit: string;
  volume?: VolumeSpec;
}

/** A machine that a driver has powered on. All of its output is controlled by a tenant, so it is untrusted. */
export interface DriverInstance {
  /** The guest's first process asks for its settings on the console, and later reads commands from it. */
  console: { input: Writable; output: Readable };
  /**
   * True if the machine was resumed from a saved memory snapshot instead of booted. Its guest has then already asked
   * for its settings on the console, and asks again only after it receives some input.
   */
  restored: boolean;
  dialSsh(): Promise<Duplex>;
  /** Connects to a port on the guest's loopback without going through its sshd. Not every driver can. */
  dialDirect?(port: number): Promise<Socket>;
  /** Pauses or resumes the machine, so that its disk can be copied consistently. Not every driver can. */
  setPaused?(paused: boolean): Promise<void>;
  kill(): void;
  /**
   * Lets the machine survive a restart of the server, and saves `state` so that the next server process can adopt it. A
   * machine that is not detached powers off when this process exits, or is stopped by the next one.
   */
  detach(state: RuntimeState): Promise<void>;
  /**
   * Records that the machine is stopping, so that a later server process does not adopt it. Call this before telling
   * the guest to power off.
   */
  markStopping(): Promise<void>;
  /**
   * Disconnects from a machine on which `detach` was called, and leaves it running for the next server process. `ended`
   * then resolves.
   */
  handOver(): void;
  /**
   * Resolves when all of the machine's processes have exited or, on a cluster, when the server gives up waiting for a
   * killed machine. The value is the host's error message if the machine failed, and otherwise undefined. Never
   * rejects.
   */
  ended: Promise<string | undefined>;
}

export interface DriverOptions {
  images: ImageStore;
  network: NetworkPolicy;
  log: Logger;
  /** Aborts when the server is stopping. */
  signal: AbortSignal;
}

/**
 * Starts machines of one runtime. Everything after power-on goes through the guest's console and sshd, in the same way
 * for every driver.
 */
export interface Driver {
  /**
   * Returns a phrase for users, such as "a Firecracker microVM", that says how the machine `id` is isolated from other
   * tenants. Without `id`, it describes a new machine.
   */
  isolation(id?: string): Promise<string>;
  /**
   * Does slow work in advance, such as saving a boot snapshot, so that machines with this boot image and size start
   * quickly.
   */
  prepare?(spec: Pick<MachineSpec, 'kit' | 'cpus' | 'memoryMib'>): Promise<void>;
  /** Resolves once no other operation is in progress on the machine. This can take a long time. */
  waitUntilIdle?(spec: MachineSpec, signal: AbortSignal): Promise<void>;
  /** Creates or grows the disk, and powers the machine on. If this rejects, nothing is left running. */
  start(spec: MachineSpec, signal: AbortSignal): Promise<DriverInstance>;
  /**
   * Reconnects to a machine that a previous server process left running. Resolves to undefined if the machine has since
   * stopped.
   */
  find(
    spec: Pick<MachineSpec, 'id' | 'folder' | 'cpus' | 'memoryMib'>,
  ): Promise<(DriverInstance & { state: RuntimeState }) | undefined>;
}

/** A driver whose machines run on this host. */
export interface LocalDriver extends Omit<Driver, 'start'> {
  /**
   * Starts the machine. `lock` is the file descriptor of the lock on the machine's folder, which the caller has taken.
   * The machine's process inherits it, and so holds the lock until it exits.
   */
  start(spec: MachineSpec, lock: number): Promise<DriverInstance>;
}
