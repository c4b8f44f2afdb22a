/* What the server and its workers tell each other. One channel carries all of it, so it arrives in order. */
import type { IncomingMessage } from 'node:http';
import type { Limits } from '../../lib/limits.js';
import type { Meters } from '../../lib/meters.js';
import type { Network } from '../../lib/networks.js';
import type { Pem } from '../../tls/contexts.js';
import type { Forwarding } from '../forwarded.js';
import { hostOf } from '../hosts.js';
import type { FileAnswer } from '../resolve.js';

export type Scheme = 'http' | 'https';

export interface WorkerSettings {
  number: number;
  data: string;
  storage: string;
  logLevel: string;
  trustedProxies: Network[];
  balancers: Network[];
  limits: Limits;
  fallback: Pem;
  /** In hex. With the same ones, any worker can resume a TLS session. */
  ticketKeys: string;
}

/** An answer that a worker may give by itself, until it is told to forget the site. */
export interface Repeat {
  key: string;
  siteId: string;
  answer: FileAnswer;
}

/** With no sites, all answers go. The downloads of `closed` ones are cut too. */
export interface Forgetting {
  sites: string[] | undefined;
  closed: string[];
}

export type ToWorker =
  | { type: 'start'; settings: WorkerSettings }
  | { type: 'connection'; scheme: Scheme }
  | ({ type: 'repeat' } & Repeat)
  | ({ type: 'forget' } & Forgetting)
  | { type: 'certificate'; id: number; pem: Pem | undefined }
  | { type: 'stop' };

export type FromWorker =
  /** The answer to 'start', and to each 'forget'. */
  | { type: 'done' }
  | { type: 'certificate'; id: number; host: string }
  /** What has been counted since the last time, and how many connections are open. */
  | { type: 'counts'; responses: number[]; refusals: Meters['refusals']; connections: number };

export function repeatKey(request: IncomingMessage, forwarding: Forwarding): string {
  return `${forwarding.isSecure(request) ? 'https' : 'http'} ${hostOf(request)} ${request.url}`;
}
