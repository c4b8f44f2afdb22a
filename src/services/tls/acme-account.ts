import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'acme-client';
import { z } from 'zod';
import { errorCode, errorMessage } from '../../lib/errors.js';
import type { Vault } from '../../storage/db/vault.js';
import { type Period, retryAfterMs } from './renewal-due-dates.js';

const REQUEST_TIMEOUT_MS = 30_000;
const MAX_RESPONSE_BYTES = 1e6;
/**
 * The minimum gap between nonce requests. `acme-client` fetches a nonce for every request, and Let's Encrypt allows one
 * address 20 per second.
 */
const BETWEEN_NONCES_MS = 65;
/** How to retry a 503 from the CA without abandoning the order. */
const BUSY_RETRY = { tries: 4, defaultWaitMs: 1000, maxWaitMs: 10_000 };

/** An error response from the CA. `status` is 0 if the CA did not respond. */
export class CaError extends Error {
  constructor(
    message: string,
    readonly status: number,
    /** The last part of the ACME problem type, such as `rateLimited`. */
    readonly type = '',
    readonly retryAfterMs?: number,
  ) {
    super(message);
  }

  /** Whether the same request may work later. */
  get isTransient(): boolean {
    return this.status === 0 || this.status === 429 || this.status >= 500 || this.type === 'badNonce';
  }
}

/**
 * This server's account at one CA. A failed request rejects with a `CaError`, and every request is cancelled when
 * `signal` aborts.
 */
export interface AcmeAccount {
  /** Returns the ACME client, and registers the account on first use. */
  client(): Promise<Client>;
  /** Generates a private key, in PEM. */
  newKey(): Promise<string>;
  createCsr(names: string[], key: string): Promise<Buffer>;
  /** Resolves to whether the CA supports ACME Renewal Information (ARI, RFC 9773). */
  supportsRenewalInfo(): Promise<boolean>;
  /** Fetches the CA's suggested renewal window for the certificate with this ARI id, and when to ask again. */
  fetchRenewalInfo(id: string): Promise<{ window: Period; retryAfterMs: number | undefined } | undefined>;
}

const date = z.iso.datetime({ offset: true }).transform((text) => new Date(text));
const RENEWAL_INFO = z.object({ suggestedWindow: z.object({ start: date, end: date }) });
const DIRECTORY = z.object({ renewalInfo: z.url().optional() });

export async function openAcmeAccount(
  { vault, directory, email }: { vault: Vault; directory: string; email: string | undefined },
  signal: AbortSignal,
): Promise<AcmeAccount> {
  // Import lazily. The library is slow to load, and most servers on a laptop never need it.
  const { default: acme } = await import('acme-client');
  const { axios } = acme;
  const newKey = async (): Promise<string> => (await acme.crypto.createPrivateEcdsaKey()).toString();
  const accountKey = await vault.getOrCreate(`acme-account ${directory}`, newKey);
  let registered: Promise<Client> | undefined;

  // Remove the axios interceptors that `acme-client` installs. They sleep through any Retry-After, however long, and
  // reduce an error response to its text. Berth's own follow.
  axios.interceptors.request.clear();
  axios.interceptors.response.clear();
  Object.assign(axios.defaults, {
    signal,
    timeout: REQUEST_TIMEOUT_MS,
    maxContentLength: MAX_RESPONSE_BYTES,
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
      // `acme-client` returns only a response's body. If the body is an order (it has `finalize`), copy the Retry-After
      // header into it, for the code that polls the order.
      if (status < 400 && data?.finalize) data.retryAfterMs = retryAfterMs(headers['retry-after']);
      if (status < 400 || type === 'badNonce') return response;
      const { tried = 1 } = response.config as { tried?: number };
      const wait = retryAfterMs(headers['retry-after']) ?? BUSY_RETRY.defaultWaitMs;
      if (status === 503 && tried < BUSY_RETRY.tries && wait <= BUSY_RETRY.maxWaitMs)
        return axios.request(await sleep(wait, { ...response.config, ...{ tried: tried + 1 } }, { signal }));
      if (type === 'accountDoesNotExist') registered = undefined;
      const message = `The CA answered ${status}${data?.detail ? `: ${data.detail}` : '.'}`;
      throw new CaError(message, status, type, retryAfterMs(headers['retry-after']));
    },
    (error: unknown) =>
      Promise.reject(new CaError(`The CA could not be reached (${errorCode(error) ?? errorMessage(error)}).`, 0)),
  );

  /**
   * Registers the account with the CA. This is safe to repeat, because the CA recognises the account by its key and
   * does not create a second one.
   */
  async function register(): Promise<Client> {
    const client = new acme.Client({ directoryUrl: directory, accountKey });
    const contact = email ? { contact: [`mailto:${email}`] } : {};
    // If the account already exists, `acme-client` resends the whole registration as an update, which a CA may reject
    // if it changes nothing. Make that update send only the contact address.
    const update = client.updateAccount.bind(client);
    client.updateAccount = () => update(contact);
    await client.createAccount({ termsOfServiceAgreed: true, ...contact });
    return client;
  }

  const renewalInfoUrl = async (): Promise<string | undefined> =>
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
    createCsr: async (names, key) => (await acme.crypto.createCsr({ altNames: names }, key))[1],
    supportsRenewalInfo: async () => (await renewalInfoUrl()) !== undefined,
    async fetchRenewalInfo(id) {
      const url = await renewalInfoUrl();
      if (!url) return undefined;
      const { data, headers } = await axios.get(`${url.replace(/\/$/, '')}/${id}`);
      return { window: RENEWAL_INFO.parse(data).suggestedWindow, retryAfterMs: retryAfterMs(headers['retry-after']) };
    },
  };
}
