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
 * A second disk that outlives the machine. It can be attached to two machines, as long as only one uses it at a time.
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
   * The machine's private folder. On this host, the subfolder `disk` holds its disk, in a format that the driver
   * chooses.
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
   * Whether it was restored from a snapshot. If so, it is already waiting for its settings, and prompts again only
   * after some input.
   */
  restored: boolean;
  dialSsh(): Promise<Duplex>;
  /** Connects to a port on the guest's loopback without going through its sshd. Not every driver can. */
  dialDirect?(port: number): Promise<Socket>;
  /** Pauses or resumes the machine, so that its disk can be copied consistently. Not every driver can. */
  setPaused?(paused: boolean): Promise<void>;
  kill(): void;
  /**
   * Detaches the machine, so that the next server can adopt it. Otherwise it powers off with this server, or the next
   * server stops it.
   */
  detach(state: RuntimeState): Promise<void>;
  /** Records that the machine is stopping, so that no server adopts it. Call this before telling it to power off. */
  markStopping(): Promise<void>;
  /** Disconnects from a detached machine and leaves it running for the next server. `ended` then resolves. */
  handOver(): void;
  /**
   * Resolves when nothing of the machine is left running, or when the server stops waiting for a killed machine on a
   * cluster. The value is the host-side error message, if the machine failed. Never rejects.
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
  /** Describes for users how this machine, or a new one if `id` is omitted, is isolated from other tenants. */
  isolation(id?: string): Promise<string>;
  /** Does the slow, shared work that makes later starts of such a machine fast. */
  prepare?(spec: Pick<MachineSpec, 'kit' | 'cpus' | 'memoryMib'>): Promise<void>;
  /** Resolves once no other operation is in progress on the machine. This can take a long time. */
  waitUntilIdle?(spec: MachineSpec, signal: AbortSignal): Promise<void>;
  /** Creates or grows the disk, and powers the machine on. If this rejects, nothing is left running. */
  start(spec: MachineSpec, signal: AbortSignal): Promise<DriverInstance>;
  /** Reconnects to a machine that an earlier server detached. Resolves to undefined if it is no longer running. */
  find(
    spec: Pick<MachineSpec, 'id' | 'folder' | 'cpus' | 'memoryMib'>,
  ): Promise<(DriverInstance & { state: RuntimeState }) | undefined>;
}

/** A driver whose machines run on this host. */
export interface LocalDriver extends Omit<Driver, 'start'> {
  /**
   * Starts the machine. The caller holds the folder's lock, and the machine keeps the descriptor `lock` open until it
   * exits.
   */
  start(spec: MachineSpec, lock: number): Promise<DriverInstance>;
}
