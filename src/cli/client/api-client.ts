import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, type Dispatcher, request } from 'undici';
import type { ErrorCode } from '../../lib/error-codes.js';
import { BerthError, errorCode, errorMessage, type Problem } from '../../lib/errors.js';
import { printable } from '../../lib/text/strings.js';
import type { ServerProfile } from './profile.js';

/** The delays between attempts. Together they outlast a server restart or a change of network. */
const RETRY_DELAYS_SECONDS = [0.2, 1, 2, 4, 8, 15, 15, 15];
const TRANSIENT_ERROR_CODE =
  /^(ECONN|EPIPE|ETIMEDOUT|ENET|EHOST|EAI_AGAIN|UND_ERR_(SOCKET|CONNECT_TIMEOUT|HEADERS_TIMEOUT|BODY_TIMEOUT)|stopping|interrupted|rate_limited|gateway)/;

export interface ApiClientRequest {
  method: Dispatcher.HttpMethod;
  path: string;
  json?: object;
  body?: () => Readable;
  headers?: Record<string, string>;
}

/** A client for Berth's REST API. */
export interface ApiClient {
  dispatcher: Dispatcher;
  /** Sends a request once. A status of 400 or more rejects with the server's own error. */
  send<Body>(apiRequest: ApiClientRequest): Promise<{ status: number; body: Body }>;
  /** Runs `attempt`, and retries it for about a minute after transient errors. */
  withRetries<T>(attempt: () => Promise<T>): Promise<T>;
  /**
   * Sends a request that changes something, and retries it with an idempotency key so that it takes effect only once.
   * If the server continues the work as a background operation, waits for its result however long that takes.
   */
  write<Body>(apiRequest: ApiClientRequest): Promise<Body>;
}

type ErrorBody = Problem & { log?: string[]; retryAfter?: number };

function toBerthError({ code, message, fix, details = [], log = [], ...data }: ErrorBody): BerthError {
  const text = { message: printable(message), fix: fix ? printable(fix) : undefined };
  return new BerthError({ code, ...text, details: details.map(printable), data: { ...data, log } });
}

export function createApiClient(
  { url, token, ca }: Pick<ServerProfile, 'url' | 'token' | 'ca'>,
  progress: (line: string) => void,
): ApiClient {
  const dispatcher = new Agent({ connect: { ca }, headersTimeout: 0 });
  let hasReachedServer = false;

  function unreachableError(error: unknown): BerthError {
    const code = errorCode(error) ?? '';
    const fix = /CERT|SIGNATURE/.test(code)
      ? "For a server with a CA of its own, run 'berth login HOST', or set NODE_EXTRA_CA_CERTS to its ca.pem."
      : 'Check the address, and that the server is running.';
    // A server that has never answered is more likely a mistyped address than an outage, so this error gets a code that
    // is not retried.
    return new BerthError({
      // The code of a network error, such as ECONNRESET, is passed on although it is not one of Berth's, so that
      // `withRetries` can recognise it.
      code: hasReachedServer ? (code as ErrorCode) : 'unreachable',
      message: `Cannot reach ${url} (${code || errorMessage(error)}).`,
      fix,
    });
  }

  async function send<Body>({
    method,
    path,
    json,
    body,
    headers,
  }: ApiClientRequest): Promise<{ status: number; body: Body }> {
    const defaultHeaders = {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(json && { 'content-type': 'application/json' }),
    };
    const { status, text } = await request(`${url}/api/v1${path}`, {
      method,
      dispatcher,
      headers: { ...defaultHeaders, ...headers },
      body: json ? JSON.stringify(json) : body?.(),
    })
      .then(async (response) => ({ status: response.statusCode, text: await response.body.text() }))
      // ENOENT comes from a local file that was being uploaded, and not from the network.
      .catch((error: unknown) => Promise.reject(errorCode(error) === 'ENOENT' ? error : unreachableError(error)));
    hasReachedServer = true;
    const parsed = /^[{[]/.test(text) ? JSON.parse(text) : undefined;
    if (parsed && status < 300) return { status, body: parsed };
    if (parsed?.error?.code) throw toBerthError(parsed.error);
    const code = status >= 502 && status <= 504 ? 'gateway' : 'unreachable';
    throw new BerthError({
      code,
      message: `${url} answered ${status}, but does not look like a Berth server.`,
      fix: 'Check the address.',
    });
  }

  async function withRetries<T>(attempt: () => Promise<T>): Promise<T> {
    for (const delay of RETRY_DELAYS_SECONDS) {
      try {
        return await attempt();
      } catch (error) {
        const seconds = (error instanceof BerthError && Number(error.data.retryAfter)) || delay;
        if (!TRANSIENT_ERROR_CODE.test(errorCode(error) ?? '') || seconds > 60) throw error;
        if (seconds >= 1) progress(`${errorMessage(error)} Trying again in ${seconds} s.`);
        await sleep(seconds * 1000);
      }
    }
    return attempt();
  }

  /** Polls an operation until it ends, reporting its new log lines as progress. */
  async function waitForOperation<Body>(id: string): Promise<Body> {
    for (let lastShown: string | undefined; ; ) {
      const { body } = await send<{ state: string; log: string[]; result: Body; error: ErrorBody }>({
        method: 'GET',
        path: `/operations/${id}`,
        headers: { prefer: 'wait=1' },
      });
      if (body.state === 'succeeded') return body.result;
      const lines = body.error?.log ?? body.log;
      for (const line of lines.slice(lastShown === undefined ? 0 : lines.lastIndexOf(lastShown) + 1))
        if (!line.startsWith('Warning: ')) progress(line);
      lastShown = lines.at(-1) ?? lastShown;
      if (body.state === 'failed') throw toBerthError({ ...body.error, log: [] });
    }
  }

  return {
    dispatcher,
    send,
    withRetries,
    write<Body>(apiRequest: ApiClientRequest) {
      const headers = { ...apiRequest.headers, 'idempotency-key': randomUUID(), prefer: 'wait=2' };
      return withRetries(async () => {
        const { status, body } = await send<Body & { id: string }>({ ...apiRequest, headers });
        if (status !== 202) return body;
        return waitForOperation<Body>(body.id).catch((error: unknown) => {
          if (errorCode(error) !== 'interrupted' || apiRequest.method !== 'POST') throw error;
          // A server restart interrupted the operation. It may already have created a site, so a retry could create a
          // second one.
          throw new BerthError({
            code: 'cut_off',
            message: errorMessage(error),
            fix: "Check with 'ls' whether the site was created, then try again.",
          });
        });
      });
    },
  };
}
