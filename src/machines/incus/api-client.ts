/** A client for the REST API that Incus and LXD share. */
import { once } from 'node:events';
import { type IncomingMessage, request } from 'node:http';
import { json } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { WebSocket } from 'ws';
import { z } from 'zod';
import type { IncusConfig } from '../../config/incus-config.js';
import { createSemaphore } from '../../lib/async/concurrency.js';
import { BerthError } from '../../lib/errors.js';
import { clusterUnreachableError, createIncusConnector } from './connection.js';

const RESPONSE_TIMEOUT_MS = 60_000;
/** The timeout for uploads and downloads. The cluster responds to an upload only after it has processed all of it. */
const TRANSFER_TIMEOUT_MS = 900_000;
const WAIT_SECONDS = 30;
const MAX_CONCURRENT_READS = 32;
const BUSY_TRIES = 50;
const BUSY_RETRY_MS = 200;
const MAX_MESSAGE_BYTES = 2 ** 21;

const RESPONSE_ENVELOPE = z.object({
  type: z.string(),
  error: z.string().optional(),
  metadata: z.unknown().optional(),
});
const OPERATION = z.object({
  id: z.string(),
  status_code: z.number(),
  err: z.string(),
  metadata: z.record(z.string(), z.unknown()).nullish(),
});
const SUCCESS = 200;

export type IncusOperation = z.infer<typeof OPERATION>;
type Method = 'POST' | 'PUT' | 'PATCH' | 'DELETE';
type Query = Record<string, string | undefined>;

/** An error response from the cluster, as opposed to a failure to reach it. */
export class IncusApiError extends BerthError {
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
export function ignoreNotFound(error: unknown): undefined {
  if (error instanceof IncusApiError && error.status === 404) return undefined;
  throw error;
}

/** The Incus API. Paths are relative to /1.0, and are in Berth's project unless the query names another. */
export interface IncusApi {
  get<T>(path: string, schema: z.ZodType<T>, query?: Query): Promise<T>;
  /**
   * Sends a request that changes something, and resolves once the cluster has finished the work. It cannot be
   * cancelled, so the caller never has to undo a change that is still in progress.
   */
  change(method: Method, path: string, body?: unknown, query?: Query): Promise<void>;
  /**
   * Starts a cluster operation, such as exec, without waiting for it to finish. The operation begins once the caller
   * has opened its sockets with `webSocket`.
   */
  startOperation(path: string, body: unknown): Promise<IncusOperation>;
  upload(
    path: string,
    headers: Record<string, string>,
    chunks: AsyncIterable<Buffer> | Iterable<Buffer>,
  ): Promise<void>;
  download(path: string, query?: Query): AsyncGenerator<Buffer>;
  /** Opens one of an operation's WebSockets. The socket starts paused, so that no message is missed. */
  webSocket(operation: IncusOperation, secret: string): Promise<WebSocket>;
}

interface RequestOptions {
  body?: unknown;
  upload?: { headers: Record<string, string>; chunks: AsyncIterable<Buffer> | Iterable<Buffer> };
  query?: Query;
}

/**
 * Creates the API client. `checkIsMainServer` is called before every request other than a GET. It must throw if another
 * Berth server may have taken over the machines.
 */
export function createIncusApi(config: IncusConfig, checkIsMainServer: () => void): IncusApi {
  const connect = createIncusConnector(config);
  const readSlots = createSemaphore(MAX_CONCURRENT_READS);

  function urlFor(path: string, query: Query = {}): string {
    const params = Object.entries({ project: config.project, ...query }).filter(([, value]) => value);
    return `/1.0${path}?${new URLSearchParams(params as [string, string][])}`;
  }

  async function send(method: string, path: string, { body, upload, query }: RequestOptions): Promise<IncomingMessage> {
    const socket = await connect();
    try {
      if (method !== 'GET') checkIsMainServer();
      const headers = { host: 'cluster', 'content-type': 'application/json', ...upload?.headers };
      const outgoing = request({ method, path: urlFor(path, query), headers, createConnection: () => socket });
      socket.setTimeout(upload ? TRANSFER_TIMEOUT_MS : RESPONSE_TIMEOUT_MS, () =>
        socket.destroy(clusterUnreachableError(undefined)),
      );
      const responded = once(
        outgoing.on('error', () => {}),
        'response',
      ).catch((error: unknown) => Promise.reject(error instanceof BerthError ? error : clusterUnreachableError(error)));
      if (!upload) outgoing.end(body === undefined ? undefined : JSON.stringify(body));
      // Do not wait for the upload to end if a response arrives first. An early error response says more than the
      // broken pipe that follows it.
      const sending = upload && pipeline(upload.chunks, outgoing).then(() => responded);
      return (await Promise.race([responded, sending ?? responded]))[0];
    } catch (error) {
      socket.destroy();
      throw error;
    }
  }

  async function readEnvelope(response: IncomingMessage): Promise<z.infer<typeof RESPONSE_ENVELOPE>> {
    const envelope = RESPONSE_ENVELOPE.parse(
      await json(response).catch((error: unknown) => Promise.reject(clusterUnreachableError(error))),
    );
    if (envelope.type === 'error') throw new IncusApiError(response.statusCode ?? 0, envelope.error ?? '');
    return envelope;
  }

  async function get<T>(path: string, schema: z.ZodType<T>, query?: Query): Promise<T> {
    return schema.parse((await readEnvelope(await send('GET', path, { query }))).metadata);
  }

  async function sendAndWait(method: Method, path: string, options: RequestOptions): Promise<void> {
    const { type, metadata } = await readEnvelope(await send(method, path, options));
    if (type !== 'async') return;
    let operation = OPERATION.parse(metadata);
    while (operation.status_code < SUCCESS) {
      const operationPath = `/operations/${operation.id}`;
      // Some cluster versions return an error from /wait when the wait times out or the operation fails. In that case,
      // fetch the operation itself to learn its state.
      operation = await get(`${operationPath}/wait`, OPERATION, { timeout: `${WAIT_SECONDS}` }).catch(
        (error: unknown) =>
          error instanceof IncusApiError
            ? get(operationPath, OPERATION).catch(() => Promise.reject(error))
            : Promise.reject(error),
      );
    }
    if (operation.status_code !== SUCCESS) throw new IncusApiError(operation.status_code, operation.err);
  }

  return {
    async get(path, schema, query) {
      const release = await readSlots.acquire();
      return get(path, schema, query).finally(release);
    },
    async change(method, path, body, query) {
      for (let tries = 1; ; tries++) {
        try {
          return await sendAndWait(method, path, { body, query });
        } catch (error) {
          // An instance shows as stopped shortly before the cluster has finished cleaning up after it, so retry while
          // it is busy.
          if (!(error instanceof IncusApiError && /is busy running/.test(error.reason)) || tries === BUSY_TRIES)
            throw error;
          await sleep(BUSY_RETRY_MS);
        }
      }
    },
    startOperation: async (path, body) =>
      OPERATION.parse((await readEnvelope(await send('POST', path, { body }))).metadata),
    upload: (path, headers, chunks) => sendAndWait('POST', path, { upload: { headers, chunks } }),
    async *download(path, query) {
      const response = await send('GET', path, { query });
      if (response.statusCode !== 200) await readEnvelope(response);
      response.socket.setTimeout(TRANSFER_TIMEOUT_MS);
      yield* response;
    },
    async webSocket({ id }, secret) {
      const [{ WebSocket }, socket] = await Promise.all([import('ws'), connect()]);
      const webSocket = new WebSocket(`ws://cluster${urlFor(`/operations/${id}/websocket`, { secret })}`, {
        createConnection: () => socket,
        handshakeTimeout: RESPONSE_TIMEOUT_MS,
        maxPayload: MAX_MESSAGE_BYTES,
        perMessageDeflate: false,
      });
      webSocket.on('error', () => {}).once('open', () => webSocket.pause());
      await once(webSocket, 'open').catch((error: unknown) => Promise.reject(clusterUnreachableError(error)));
      return webSocket;
    },
  };
}
