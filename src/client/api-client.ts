import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, type Dispatcher, request } from 'undici';
import { BerthError, errorCode, errorMessage, type Problem } from '../lib/errors.js';
import { printable } from '../lib/text.js';
import type { Server } from './profile.js';

/** The delays between attempts. Together they outlast a server restart or a change of network. */
const PAUSES = [0.2, 1, 2, 4, 8, 15, 15, 15];
const PASSING =
  /^(ECONN|EPIPE|ETIMEDOUT|ENET|EHOST|EAI_AGAIN|UND_ERR_(SOCKET|CONNECT_TIMEOUT|HEADERS_TIMEOUT|BODY_TIMEOUT)|stopping|interrupted|rate_limited|gateway)/;

export interface Request {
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
  send<Body>(asked: Request): Promise<{ status: number; body: Body }>;
  /** Runs `attempt`, and retries it for about a minute after transient errors. */
  persist<T>(attempt: () => Promise<T>): Promise<T>;
  /**
   * Sends a write with an idempotency key, so that it is safe to retry, and waits for the operation however long it
   * takes.
   */
  write<Body>(asked: Request): Promise<Body>;
}

type Failure = Problem & { log?: string[]; retryAfter?: number };

function problemOf({ code, message, fix, details = [], log = [], ...data }: Failure): BerthError {
  const text = { message: printable(message), fix: fix ? printable(fix) : undefined };
  return new BerthError({ code, ...text, details: details.map(printable), data: { ...data, log } });
}

export function createApiClient(
  { url, token, ca }: Pick<Server, 'url' | 'token' | 'ca'>,
  say: (line: string) => void,
): ApiClient {
  const dispatcher = new Agent({ connect: { ca }, headersTimeout: 0 });
  let reached = false;

  function unreachable(error: unknown): BerthError {
    const code = errorCode(error) ?? '';
    const fix = /CERT|SIGNATURE/.test(code)
      ? "For a server with a CA of its own, run 'berth login HOST', or set NODE_EXTRA_CA_CERTS to its ca.pem."
      : 'Check the address, and that it is running.';
    // A server that has never answered is more likely a mistyped address than an outage, so this error gets a code that
    // is not retried.
    return new BerthError({
      code: reached ? code : 'unreachable',
      message: `Cannot reach ${url} (${code || errorMessage(error)}).`,
      fix,
    });
  }

  async function send<Body>({ method, path, json, body, headers }: Request): Promise<{ status: number; body: Body }> {
    const own = {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(json && { 'content-type': 'application/json' }),
    };
    const { status, text } = await request(`${url}/api/v1${path}`, {
      method,
      dispatcher,
      headers: { ...own, ...headers },
      body: json ? JSON.stringify(json) : body?.(),
    })
      .then(async (response) => ({ status: response.statusCode, text: await response.body.text() }))
      .catch((error: unknown) => Promise.reject(errorCode(error) === 'ENOENT' ? error : unreachable(error)));
    reached = true;
    const parsed = /^[{[]/.test(text) ? JSON.parse(text) : undefined;
    if (parsed && status < 300) return { status, body: parsed };
    if (parsed?.error?.code) throw problemOf(parsed.error);
    const code = status >= 502 && status <= 504 ? 'gateway' : 'unreachable';
    throw new BerthError({
      code,
      message: `${url} answered ${status}, but does not look like a Berth server.`,
      fix: 'Check the address.',
    });
  }

  async function persist<T>(attempt: () => Promise<T>): Promise<T> {
    for (const pause of PAUSES) {
      try {
        return await attempt();
      } catch (error) {
        const seconds = (error instanceof BerthError && Number(error.data.retryAfter)) || pause;
        if (!PASSING.test(errorCode(error) ?? '') || seconds > 60) throw error;
        if (seconds >= 1) say(`${errorMessage(error)} Trying again in ${seconds} s.`);
        await sleep(seconds * 1000);
      }
    }
    return attempt();
  }

  /** Polls an operation until it ends, reporting its new log lines as progress. */
  async function finish<Body>(id: string): Promise<Body> {
    for (let shown: string | undefined; ; ) {
      const { body } = await send<{ state: string; log: string[]; result: Body; error: Failure }>({
        method: 'GET',
        path: `/operations/${id}`,
        headers: { prefer: 'wait=1' },
      });
      if (body.state === 'succeeded') return body.result;
      const lines = body.error?.log ?? body.log;
      for (const line of lines.slice(shown === undefined ? 0 : lines.lastIndexOf(shown) + 1))
        if (!line.startsWith('Warning: ')) say(line);
      shown = lines.at(-1) ?? shown;
      if (body.state === 'failed') throw problemOf({ ...body.error, log: [] });
    }
  }

  return {
    dispatcher,
    send,
    persist,
    write<Body>(asked: Request) {
      const headers = { ...asked.headers, 'idempotency-key': randomUUID(), prefer: 'wait=2' };
      return persist(async () => {
        const { status, body } = await send<Body & { id: string }>({ ...asked, headers });
        if (status !== 202) return body;
        return finish<Body>(body.id).catch((error: unknown) => {
          if (errorCode(error) !== 'interrupted' || asked.method !== 'POST') throw error;
          // The request may have created a site, and sending it again would create a second one.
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
