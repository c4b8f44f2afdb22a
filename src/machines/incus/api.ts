/** A client for the REST API that Incus and LXD share. */
import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { json } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { WebSocket } from 'ws';
import { z } from 'zod';
import { BerthError } from '../../lib/errors.js';
import type { IncusConfig } from '../../lib/incus-config.js';
import { createSlots } from '../../lib/queue.js';
import { connector, unreachable } from './connection.js';

const ANSWER_MS = 60_000;
/** The timeout for uploads and downloads. The cluster responds to an upload only after it has processed all of it. */
const TRANSFER_MS = 900_000;
const WAIT_SECONDS = 30;
const LOOKS_AT_ONCE = 32;
const BUSY_TRIES = 50;
const BUSY_MS = 200;
const MAX_MESSAGE_BYTES = 2 ** 21;

const ENVELOPE = z.object({ type: z.string(), error: z.string().optional(), metadata: z.unknown().optional() });
const OPERATION = z.object({
  id: z.string(),
  status_code: z.number(),
  err: z.string(),
  metadata: z.record(z.string(), z.unknown()).nullish(),
});
const SUCCESS = 200;

export type Operation = z.infer<typeof OPERATION>;
type Method = 'POST' | 'PUT' | 'PATCH' | 'DELETE';
type Query = Record<string, string | undefined>;

/** An error response from the cluster, as opposed to a failure to reach it. */
export class Refusal extends BerthError {
  constructor(
    readonly status: number,
    readonly reason: string,
  ) {
    super({
      code: 'cluster_refused',
      message: `The cluster that runs machines says: ${reason.trim().slice(0, 500)}`,
      fix: "Try again. If it keeps happening, the server's operator can run: berth doctor",
    });
  }
}

/** A `catch` handler that turns the cluster's 404 into undefined, and rethrows any other error. */
export function unlessMissing(error: unknown): undefined {
  if (error instanceof Refusal && error.status === 404) return undefined;
  throw error;
}

/** The Incus API. Paths are relative to /1.0, and are in Berth's project unless the query names another. */
export interface Api {
  get<T>(path: string, schema: z.ZodType<T>, query?: Query): Promise<T>;
  /**
   * Sends a change, and resolves once its operation has finished. It cannot be cancelled, so the caller always knows
   * what there is to undo.
   */
  change(method: Method, path: string, body?: unknown, query?: Query): Promise<void>;
  /** Starts an operation that waits for its WebSockets to connect. */
  begin(path: string, body: unknown): Promise<Operation>;
  upload(
    path: string,
    headers: Record<string, string>,
    chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  ): Promise<void>;
  download(path: string, query?: Query): AsyncGenerator<Buffer>;
  /** Opens one of an operation's WebSockets. The socket starts paused, so that no message is missed. */
  webSocket(operation: Operation, secret: string): Promise<WebSocket>;
}

interface Sent {
  body?: unknown;
  upload?: { headers: Record<string, string>; chunks: AsyncIterable<Buffer> | Iterable<Buffer> };
  query?: Query;
}

/**
 * Creates the API client. `checkIsMainServer` is called before every request other than a GET, and throws if another
 * server may be managing the machines.
 */
export function createApi(config: IncusConfig, checkInCharge: () => void): Api {
  const connect = connector(config);
  const looks = createSlots(LOOKS_AT_ONCE);

  function addressOf(path: string, query: Query = {}): string {
    const given = Object.entries({ project: config.project, ...query }).filter(([, value]) => value);
    return `/1.0${path}?${new URLSearchParams(given as [string, string][])}`;
  }

  async function send(method: string, path: string, { body, upload, query }: Sent): Promise<IncomingMessage> {
    const socket = await connect();
    try {
      if (method !== 'GET') checkInCharge();
      const headers = { host: 'cluster', 'content-type': 'application/json', ...upload?.headers };
      const asked = request({ method, path: addressOf(path, query), headers, createConnection: () => socket });
      socket.setTimeout(upload ? TRANSFER_MS : ANSWER_MS, () => socket.destroy(unreachable(undefined)));
      const answered = once(
        asked.on('error', () => {}),
        'response',
      ).catch((error: unknown) => Promise.reject(error instanceof BerthError ? error : unreachable(error)));
      if (!upload) asked.end(body === undefined ? undefined : JSON.stringify(body));
      // An error response can arrive before the upload ends, and is more informative than the broken pipe that follows
      // it.
      const sending = upload && pipeline(upload.chunks, asked).then(() => answered);
      return (await Promise.race([answered, sending ?? answered]))[0];
    } catch (error) {
      socket.destroy();
      throw error;
    }
  }

  async function read(answer: IncomingMessage): Promise<z.infer<typeof ENVELOPE>> {
    const envelope = ENVELOPE.parse(await json(answer).catch((error: unknown) => Promise.reject(unreachable(error))));
    if (envelope.type === 'error') throw new Refusal(answer.statusCode ?? 0, envelope.error ?? '');
    return envelope;
  }

  async function get<T>(path: string, schema: z.ZodType<T>, query?: Query): Promise<T> {
    return schema.parse((await read(await send('GET', path, { query }))).metadata);
  }

  async function carryOut(method: Method, path: string, sent: Sent): Promise<void> {
    const { type, metadata } = await read(await send(method, path, sent));
    if (type !== 'async') return;
    let operation = OPERATION.parse(metadata);
    while (operation.status_code < SUCCESS) {
      const where = `/operations/${operation.id}`;
      // Some versions return an error from /wait when it times out or the operation fails, so read the operation itself
      // instead.
      operation = await get(`${where}/wait`, OPERATION, { timeout: `${WAIT_SECONDS}` }).catch((error: unknown) =>
        error instanceof Refusal ? get(where, OPERATION).catch(() => Promise.reject(error)) : Promise.reject(error),
      );
    }
    if (operation.status_code !== SUCCESS) throw new Refusal(operation.status_code, operation.err);
  }

  return {
    async get(path, schema, query) {
      const release = await looks.take();
      return get(path, schema, query).finally(release);
    },
    async change(method, path, body, query) {
      for (let tries = 1; ; tries++) {
        try {
          return await carryOut(method, path, { body, query });
        } catch (error) {
          // An instance shows as stopped shortly before the cluster has finished cleaning up after it, so retry while
          // it is busy.
          if (!(error instanceof Refusal && /is busy running/.test(error.reason)) || tries === BUSY_TRIES) throw error;
          await sleep(BUSY_MS);
        }
      }
    },
    begin: async (path, body) => OPERATION.parse((await read(await send('POST', path, { body }))).metadata),
    upload: (path, headers, chunks) => carryOut('POST', path, { upload: { headers, chunks } }),
    async *download(path, query) {
      const answer = await send('GET', path, { query });
      if (answer.statusCode !== 200) await read(answer);
      answer.socket.setTimeout(TRANSFER_MS);
      yield* answer;
    },
    async webSocket({ id }, secret) {
      const [{ WebSocket }, socket] = await Promise.all([import('ws'), connect()]);
      const opened = new WebSocket(`ws://cluster${addressOf(`/operations/${id}/websocket`, { secret })}`, {
        createConnection: () => socket,
        handshakeTimeout: ANSWER_MS,
        maxPayload: MAX_MESSAGE_BYTES,
        perMessageDeflate: false,
      });
      opened.on('error', () => {}).once('open', () => opened.pause());
      await once(opened, 'open').catch((error: unknown) => Promise.reject(unreachable(error)));
      return opened;
    },
  };
}
