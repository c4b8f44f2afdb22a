import { setTimeout as sleep } from 'node:timers/promises';
import type { Authorization, Client, Order } from 'acme-client';
import { errorMessage } from '../lib/errors.js';
import { type AcmeAccount, CaError } from './acme-account.js';
import type { Challenge, Publisher } from './challenges.js';

const PATIENCE_MS = 600_000;
const FIRST_POLL_MS = 300;
const SLOWEST_POLL_MS = 5000;

/** Signals that an order can never succeed. After any other error, the order may still be resumed. */
export class OrderFailed extends Error {}

export interface PlacedOrder {
  url: string;
  /** The private key for the certificate being ordered. */
  key: string;
}

export interface OrderRequest {
  account: AcmeAccount;
  names: string[];
  kind: Challenge['kind'];
  publisher: Publisher;
  /** The ARI id of the certificate that this renews. */
  replaces: string | undefined;
  /** An earlier order to resume, if the CA still has it. */
  earlier: PlacedOrder | undefined;
  /** Called when a new order is placed. It must store the order before it resolves. */
  onPlaced(order: PlacedOrder): Promise<void>;
  onWarning(message: string): void;
  signal: AbortSignal;
}

const isRefusal = (error: unknown): boolean => error instanceof CaError && !error.passing;

async function place(client: Client, { account, names, replaces, onWarning }: OrderRequest): Promise<Order> {
  const identifiers = names.map((value) => ({ type: 'dns', value }));
  if (replaces && (await account.advises())) {
    try {
      return await client.createOrder({ identifiers, replaces } as { identifiers: typeof identifiers });
    } catch (error) {
      // The CA rejects `replaces` if that certificate belongs to another account or has already been replaced.
      if (!isRefusal(error)) throw error;
      onWarning(`Ordering without 'replaces'. ${errorMessage(error)}`);
    }
  }
  return client.createOrder({ identifiers });
}

async function begin(client: Client, request: OrderRequest): Promise<[Order, string]> {
  const { earlier } = request;
  if (earlier) {
    const found = await client
      .getOrder({ url: earlier.url } as Order)
      .catch((error: unknown) => (isRefusal(error) ? undefined : Promise.reject(error)));
    if (found && found.status !== 'invalid') return [found, earlier.key];
  }
  const [order, key] = await Promise.all([place(client, request), request.account.newKey()]);
  await request.onPlaced({ url: order.url, key });
  return [order, key];
}

async function whileIt(status: Order['status'], client: Client, first: Order, signal: AbortSignal): Promise<Order> {
  const until = Date.now() + PATIENCE_MS;
  let order = first;
  for (let ms = FIRST_POLL_MS; order.status === status; ms = Math.min(ms * 1.5, SLOWEST_POLL_MS)) {
    if (Date.now() > until)
      throw new CaError(`The CA has kept the order ${status} for ${PATIENCE_MS / 60_000} minutes.`, 0);
    const { retryAfterMs: asked = 0 } = order as { retryAfterMs?: number };
    await sleep(Math.max(ms, Math.min(asked, until - Date.now())), undefined, { signal });
    order = await client.getOrder(order);
  }
  return order;
}

async function authorize(client: Client, order: Order, request: OrderRequest): Promise<Order> {
  const { kind, publisher, signal, onWarning } = request;
  const open = (await client.getAuthorizations(order)).filter(({ status }) => status === 'pending');
  const published: Challenge[] = [];
  let goesOn = false;
  try {
    const chosen: Authorization['challenges'] = [];
    for (const { identifier, challenges } of open) {
      const offered = challenges.find(({ type }) => type === kind);
      if (!offered) throw new OrderFailed(`The CA does not offer ${kind} for ${identifier.value}.`);
      const answer = await client.getChallengeKeyAuthorization(offered);
      const challenge = { token: offered.token, kind, host: identifier.value, answer };
      published.push(challenge);
      await publisher.publish(challenge, signal);
      if (offered.status === 'pending') chosen.push(offered);
    }
    for (const offered of chosen) await client.completeChallenge(offered);
    return await whileIt('pending', client, order, signal);
  } catch (error) {
    goesOn = signal.aborted || (error instanceof CaError && error.passing);
    throw error;
  } finally {
    // Leave the challenges published if the order will be resumed, because the CA may still be validating them.
    for (const challenge of goesOn ? [] : published)
      await publisher.withdraw(challenge, signal).catch((error: unknown) => onWarning(errorMessage(error)));
  }
}

/**
 * Deactivates a failed order's pending authorizations, which count against the CA's rate limits. Resolves to the reason
 * for the failure.
 */
async function abandon(client: Client, order: Order): Promise<string | undefined> {
  const authorizations = await client.getAuthorizations(order).catch(() => []);
  for (const open of authorizations.filter(({ status }) => status === 'pending'))
    await client.deactivateAuthorization(open).catch(() => {});
  const problems = [...authorizations.flatMap(({ challenges }) => challenges), order].map(({ error }) => error);
  return (problems.find(Boolean) as { detail?: string } | undefined)?.detail;
}

/** Takes one order through validation and finalisation, and resolves to the certificate chain and its key. */
export async function obtain(request: OrderRequest): Promise<{ chain: string; key: string }> {
  const { account, names, signal } = request;
  const client = await account.client();
  let [order, key] = await begin(client, request);
  try {
    if (order.status === 'pending') order = await authorize(client, order, request);
    if (order.status === 'ready') order = await client.finalizeOrder(order, await account.signingRequest(names, key));
    order = await whileIt('processing', client, order, signal);
    if (order.status === 'valid') return { chain: await client.getCertificate(order), key };
  } catch (error) {
    if (!isRefusal(error) && !(error instanceof OrderFailed)) throw error;
    await abandon(client, order);
    throw new OrderFailed(errorMessage(error));
  }
  throw new OrderFailed(`The CA's check failed: ${(await abandon(client, order)) ?? `the order is ${order.status}`}`);
}
