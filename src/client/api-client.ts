import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent, type Dispatcher, request } from 'undici';
import { BerthError, errorCode, errorMessage, type Problem } from '../lib/errors.js';
import { printable } from '../lib/text.js';
import type { Server } from './profile.js';

/** Seconds between tries. Together they outlast a restart of the server, or a change of network. */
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

export interface ApiClient {
  dispatcher: Dispatcher;
  /** One try. An answer of 400 or more rejects, with the server's own error. */
  send<Body>(asked: Request): Promise<{ status: number; body: Body }>;
  /** Tries again for about a minute after whatever may pass. */
  persist<T>(attempt: () => Promise<T>): Promise<T>;
  /** A write that is safe to send again, and is waited for however long it takes. */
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
    // One that has never answered is more likely mistyped than away.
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
      message: `${url} answered ${status}, and not as Berth does.`,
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
          // It may have made a site, and sending it again would make a second.
          throw new BerthError({
            code: 'cut_off',
            message: errorMessage(error),
            fix: "Look with 'ls', and try again.",
          });
        });
      });
    },
  };
}
