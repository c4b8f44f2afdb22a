import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'acme-client';
import { z } from 'zod';
import type { Vault } from '../db/vault.js';
import { errorCode, errorMessage } from '../lib/errors.js';
import { type Period, retryAfterMs } from './schedule.js';

const REQUEST_MS = 30_000;
const MAX_ANSWER_BYTES = 1e6;
/** The library fetches a nonce for every request, and Let's Encrypt gives one address 20 a second. */
const BETWEEN_NONCES_MS = 65;
/** A CA that is busy for a moment is asked again, within the same order. */
const BUSY = { tries: 4, usualMs: 1000, mostMs: 10_000 };

/** The CA said no, or with the status 0 said nothing. */
export class CaError extends Error {
  constructor(
    message: string,
    readonly status: number,
    /** The end of the problem's type, such as `rateLimited`. */
    readonly type = '',
    readonly retryAfterMs?: number,
  ) {
    super(message);
  }

  /** Whether the same request may work later. */
  get passing(): boolean {
    return this.status === 0 || this.status === 429 || this.status >= 500 || this.type === 'badNonce';
  }
}

/** This server's account at one CA. Every request rejects with a `CaError`, and ends when `signal` aborts. */
export interface AcmeAccount {
  /** Registers on first use. */
  client(): Promise<Client>;
  /** A new private key, in PEM. */
  newKey(): Promise<string>;
  signingRequest(names: string[], key: string): Promise<Buffer>;
  /** Whether the CA has ARI. */
  advises(): Promise<boolean>;
  /** When the CA would like the certificate with this ARI id renewed, and when to ask it again. */
  advice(id: string): Promise<{ window: Period; retryAfterMs: number | undefined } | undefined>;
}

const date = z.iso.datetime({ offset: true }).transform((text) => new Date(text));
const ADVICE = z.object({ suggestedWindow: z.object({ start: date, end: date }) });
const DIRECTORY = z.object({ renewalInfo: z.url().optional() });

export async function openAcmeAccount(
  { vault, directory, email }: { vault: Vault; directory: string; email: string | undefined },
  signal: AbortSignal,
): Promise<AcmeAccount> {
  // It is slow to load, and most servers on a laptop never need it.
  const { default: acme } = await import('acme-client');
  const { axios } = acme;
  const newKey = async (): Promise<string> => (await acme.crypto.createPrivateEcdsaKey()).toString();
  const accountKey = await vault.keep(`acme-account ${directory}`, newKey);
  let registered: Promise<Client> | undefined;

  // The library's own would sleep through any Retry-After, however long, and keep only the text of a refusal.
  axios.interceptors.request.clear();
  axios.interceptors.response.clear();
  Object.assign(axios.defaults, {
    signal,
    timeout: REQUEST_MS,
    maxContentLength: MAX_ANSWER_BYTES,
    validateStatus: null,
  });
  let nextNonce = 0;
  axios.interceptors.request.use(async (request) => {
    if (request.method !== 'head') return request;
    nextNonce = Math.max(nextNonce + BETWEEN_NONCES_MS, performance.now());
    return sleep(nextNonce - performance.now(), request, { signal });
  });
  axios.interceptors.response.use(
    async (response) => {
      const { status, headers, data } = response;
      const type = String(data?.type ?? '').replace(/.*:/, '');
      // The library passes on only an answer's body.
      if (status < 400 && data?.finalize) data.retryAfterMs = retryAfterMs(headers['retry-after']);
      if (status < 400 || type === 'badNonce') return response;
      const { tried = 1 } = response.config as { tried?: number };
      const wait = retryAfterMs(headers['retry-after']) ?? BUSY.usualMs;
      if (status === 503 && tried < BUSY.tries && wait <= BUSY.mostMs)
        return axios.request(await sleep(wait, { ...response.config, ...{ tried: tried + 1 } }, { signal }));
      if (type === 'accountDoesNotExist') registered = undefined;
      const message = `The CA answered ${status}${data?.detail ? `: ${data.detail}` : '.'}`;
      throw new CaError(message, status, type, retryAfterMs(headers['retry-after']));
    },
    (error: unknown) =>
      Promise.reject(new CaError(`The CA could not be reached (${errorCode(error) ?? errorMessage(error)}).`, 0)),
  );

  /** The CA finds an account by its key, so this makes one only the first time. */
  async function register(): Promise<Client> {
    const client = new acme.Client({ directoryUrl: directory, accountKey });
    const contact = email ? { contact: [`mailto:${email}`] } : {};
    // For a known key the library sends the same again as an update, which a CA may refuse if that changes nothing.
    const update = client.updateAccount.bind(client);
    client.updateAccount = () => update(contact);
    await client.createAccount({ termsOfServiceAgreed: true, ...contact });
    return client;
  }

  const adviceUrl = async (): Promise<string | undefined> =>
    DIRECTORY.safeParse((await axios.get(directory)).data).data?.renewalInfo;

  return {
    newKey,
    client() {
      registered ??= register().catch((error: unknown) => {
        registered = undefined;
        throw error;
      });
      return registered;
    },
    signingRequest: async (names, key) => (await acme.crypto.createCsr({ altNames: names }, key))[1],
    advises: async () => (await adviceUrl()) !== undefined,
    async advice(id) {
      const url = await adviceUrl();
      if (!url) return undefined;
      const { data, headers } = await axios.get(`${url.replace(/\/$/, '')}/${id}`);
      return { window: ADVICE.parse(data).suggestedWindow, retryAfterMs: retryAfterMs(headers['retry-after']) };
    },
  };
}
