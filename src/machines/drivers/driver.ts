import type { Socket } from 'node:net';
import type { Duplex, Readable, Writable } from 'node:stream';
import type { Logger } from 'pino';
import type { Runtime } from '../../lib/config.js';
import type { NetworkPolicy } from '../host/network.js';
import type { ImageStore } from '../images/store.js';
import type { Note } from './notes.js';

export type { Runtime };

/** Where the guest's sshd listens, as in templates/guest/sshd_config. */
export const SSH_PORT = 22_022;

/** That port, and after it those of the server's tunnels. */
export function isBerthsPort(port: number): boolean {
  return port >= SSH_PORT && port < SSH_PORT + 10;
}

export interface Size {
  cpus: number;
  memoryMib: number;
  diskMib: number;
}

/** A second disk, which outlasts the machine. Two machines can have the same one, as long as only one uses it. */
export interface VolumeSpec {
  /** An app's data, or its builds' cache. */
  kind: 'data' | 'cache';
  appId: string;
  /** Laid out as a machine's folder is. */
  folder: string;
  sizeMib: number;
  /** Its top folders, each of which appears in the guest as /NAME. */
  parts: string[];
}

export interface MachineSpec extends Size {
  id: string;
  hostname: string;
  /** The machine's private folder. On this host, its disk is the open folder `disk` inside, whose contents are the driver's. */
  folder: string;
  /** The image under its disk, and the base image whose kernel and tools it uses. */
  image: string;
  kit: string;
  volume?: VolumeSpec;
}

/** A machine that has been switched on. Whatever comes out of it is a tenant's, and untrusted. */
export interface Instance {
  /** The guest's first process asks for its settings here, and later takes orders. */
  console: { input: Writable; output: Readable };
  /** It began from a snapshot, so it is already waiting, and will not say so until spoken to. */
  restored: boolean;
  dialSsh(): Promise<Duplex>;
  /** A shorter way to a port on the guest's loopback than through its sshd, where there is one. */
  dialDirect?(port: number): Promise<Socket>;
  /** Holds the disk still. Absent where that cannot be done. */
  setPaused?(paused: boolean): Promise<void>;
  kill(): void;
  /** From now on the next server can take it over. Until then it would power off, or that server would stop it. */
  keep(note: Note): Promise<void>;
  /** Call it before it is told to power off, so that no server takes it over. */
  noteEnding(): Promise<void>;
  /** Leaves a kept machine to the next server. For this one it has then ended. */
  release(): void;
  /**
   * Resolves when nothing of the machine is left running, or one on a cluster that was killed has been given up, to what the
   * host side said if it failed. It never rejects.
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

/** Everything else that a machine does goes through its console and its sshd, the same way for every driver. */
export interface Driver {
  /** How this machine, or else a new one, is kept from other tenants, in words for users. */
  isolation(id?: string): Promise<string>;
  /** Does the slow, shared work that makes later starts of such a machine quick. */
  prepare?(spec: Pick<MachineSpec, 'kit' | 'cpus' | 'memoryMib'>): Promise<void>;
  /** Resolves once nothing else is working on the machine, which can take long. */
  waitFor?(spec: MachineSpec, signal: AbortSignal): Promise<void>;
  /** Makes or grows the disk, and switches on. If this rejects, nothing is left running. */
  start(spec: MachineSpec, signal: AbortSignal): Promise<Instance>;
  /** Reaches a machine that an earlier server kept, unless it has ended. */
  find(
    spec: Pick<MachineSpec, 'id' | 'folder' | 'cpus' | 'memoryMib'>,
  ): Promise<(Instance & { note: Note }) | undefined>;
}

/** One whose machines run on this host. */
export interface LocalDriver extends Omit<Driver, 'start'> {
  /** The caller has the folder's lock, and the machine keeps `lock` open until it has ended. */
  start(spec: MachineSpec, lock: number): Promise<Instance>;
}
