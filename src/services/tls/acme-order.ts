import { setTimeout as sleep } from 'node:timers/promises';
import type { Authorization, Client, Order } from 'acme-client';
import { errorMessage } from '../../lib/errors.js';
import { type AcmeAccount, CaError } from './acme-account.js';
import type { AcmeChallenge, ChallengePublisher } from './acme-challenges.js';

const POLL_TIMEOUT_MS = 600_000;
const FIRST_POLL_MS = 300;
const SLOWEST_POLL_MS = 5000;

/** The error for an order that can never succeed. After any other error, the order may still be resumed. */
export class OrderFailedError extends Error {}

export interface PlacedOrder {
  url: string;
  /** The private key for the certificate being ordered. */
  key: string;
}

export interface CertificateOrderRequest {
  account: AcmeAccount;
  names: string[];
  kind: AcmeChallenge['kind'];
  publisher: ChallengePublisher;
  /** If this is a renewal, the old certificate's id in ACME Renewal Information (ARI, RFC 9773). */
  replaces: string | undefined;
  /** An earlier order to resume, if the CA still has it. */
  resumeFrom: PlacedOrder | undefined;
  /** Called when a new order is placed. It must store the order before it resolves. */
  onPlaced(order: PlacedOrder): Promise<void>;
  onWarning(message: string): void;
  signal: AbortSignal;
}

const isPermanentCaError = (error: unknown): boolean => error instanceof CaError && !error.isTransient;

async function placeOrder(
  client: Client,
  { account, names, replaces, onWarning }: CertificateOrderRequest,
): Promise<Order> {
  const identifiers = names.map((value) => ({ type: 'dns', value }));
  if (replaces && (await account.supportsRenewalInfo())) {
    try {
      return await client.createOrder({ identifiers, replaces } as { identifiers: typeof identifiers });
    } catch (error) {
      // The CA rejects `replaces` if that certificate belongs to another account or has already been replaced.
      if (!isPermanentCaError(error)) throw error;
      onWarning(`Ordering without 'replaces'. ${errorMessage(error)}`);
    }
  }
  return client.createOrder({ identifiers });
}

async function resumeOrPlaceOrder(client: Client, request: CertificateOrderRequest): Promise<[Order, string]> {
  const { resumeFrom } = request;
  if (resumeFrom) {
    const found = await client
      .getOrder({ url: resumeFrom.url } as Order)
      .catch((error: unknown) => (isPermanentCaError(error) ? undefined : Promise.reject(error)));
    if (found && found.status !== 'invalid') return [found, resumeFrom.key];
  }
  const [order, key] = await Promise.all([placeOrder(client, request), request.account.newKey()]);
  await request.onPlaced({ url: order.url, key });
  return [order, key];
}

async function pollWhileStatus(
  status: Order['status'],
  client: Client,
  first: Order,
  signal: AbortSignal,
): Promise<Order> {
  const until = Date.now() + POLL_TIMEOUT_MS;
  let order = first;
  for (let ms = FIRST_POLL_MS; order.status === status; ms = Math.min(ms * 1.5, SLOWEST_POLL_MS)) {
    if (Date.now() > until)
      throw new CaError(`The CA has kept the order ${status} for ${POLL_TIMEOUT_MS / 60_000} minutes.`, 0);
    const { retryAfterMs: retryAfter = 0 } = order as { retryAfterMs?: number };
    await sleep(Math.max(ms, Math.min(retryAfter, until - Date.now())), undefined, { signal });
    order = await client.getOrder(order);
  }
  return order;
}

async function authorize(client: Client, order: Order, request: CertificateOrderRequest): Promise<Order> {
  const { kind, publisher, signal, onWarning } = request;
  const pending = (await client.getAuthorizations(order)).filter(({ status }) => status === 'pending');
  const published: AcmeChallenge[] = [];
  let willResume = false;
  try {
    const chosen: Authorization['challenges'] = [];
    for (const { identifier, challenges } of pending) {
      const offered = challenges.find(({ type }) => type === kind);
      if (!offered) throw new OrderFailedError(`The CA does not offer ${kind} for ${identifier.value}.`);
      const answer = await client.getChallengeKeyAuthorization(offered);
      const challenge = { token: offered.token, kind, host: identifier.value, answer };
      published.push(challenge);
      await publisher.publish(challenge, signal);
      if (offered.status === 'pending') chosen.push(offered);
    }
    for (const offered of chosen) await client.completeChallenge(offered);
    return await pollWhileStatus('pending', client, order, signal);
  } catch (error) {
    willResume = signal.aborted || (error instanceof CaError && error.isTransient);
    throw error;
  } finally {
    // Leave the challenges published if the order will be resumed, because the CA may still be validating them.
    for (const challenge of willResume ? [] : published)
      await publisher.withdraw(challenge, signal).catch((error: unknown) => onWarning(errorMessage(error)));
  }
}

/**
 * Deactivates a failed order's pending authorizations, which count against the CA's rate limits. Resolves to the reason
 * for the failure.
 */
async function abandon(client: Client, order: Order): Promise<string | undefined> {
  const authorizations = await client.getAuthorizations(order).catch(() => []);
  for (const pending of authorizations.filter(({ status }) => status === 'pending'))
    await client.deactivateAuthorization(pending).catch(() => {});
  const problems = [...authorizations.flatMap(({ challenges }) => challenges), order].map(({ error }) => error);
  return (problems.find(Boolean) as { detail?: string } | undefined)?.detail;
}

/** Takes one order through validation and finalisation, and resolves to the certificate chain and its key. */
export async function obtainCertificate(request: CertificateOrderRequest): Promise<{ chain: string; key: string }> {
  const { account, names, signal } = request;
  const client = await account.client();
  let [order, key] = await resumeOrPlaceOrder(client, request);
  try {
    if (order.status === 'pending') order = await authorize(client, order, request);
    if (order.status === 'ready') order = await client.finalizeOrder(order, await account.createCsr(names, key));
    order = await pollWhileStatus('processing', client, order, signal);
    if (order.status === 'valid') return { chain: await client.getCertificate(order), key };
  } catch (error) {
    if (!isPermanentCaError(error) && !(error instanceof OrderFailedError)) throw error;
    await abandon(client, order);
    throw new OrderFailedError(errorMessage(error));
  }
  throw new OrderFailedError(
    `The CA's check failed: ${(await abandon(client, order)) ?? `the order is ${order.status}`}`,
  );
}
