import { createSecureContext, type SecureContext } from 'node:tls';

/** A chain and its key. */
export interface Pem {
  cert: string;
  key: string;
}

const sources = new WeakMap<SecureContext, Pem>();

/** As Node's, but it remembers what it was made from, which is what another process needs. */
export function contextOf(pem: Pem): SecureContext {
  const context = createSecureContext(pem);
  sources.set(context, pem);
  return context;
}

export const pemOf = (context: SecureContext): Pem | undefined => sources.get(context);
