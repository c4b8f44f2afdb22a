import { createSecureContext, type SecureContext } from 'node:tls';

/** A certificate chain and its private key, in PEM. */
export interface Pem {
  cert: string;
  key: string;
}

const sources = new WeakMap<SecureContext, Pem>();

/** Creates a `SecureContext` and remembers its PEM, so that `pemOf` can pass it to a worker process. */
export function secureContextFrom(pem: Pem): SecureContext {
  const context = createSecureContext(pem);
  sources.set(context, pem);
  return context;
}

export const pemOf = (context: SecureContext): Pem | undefined => sources.get(context);
