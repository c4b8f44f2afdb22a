import { type Address, twinOf } from './address.js';
import type { Domain } from './domains.js';

type Proved = Pick<Domain, 'host' | 'path' | 'mode' | 'points'>;

/**
 * Where a visitor to one of a target's proved domains is sent instead: to another, to its name under the server's
 * domain, or nowhere. With no `from`, they came to that name. Nobody is sent to a host that DNS does not know.
 */
export function redirectOf(from: Proved | undefined, proved: Proved[]): Address | 'subdomain' | undefined {
  const reachable = proved.filter(({ mode, points }) => mode !== 'redirect' && points !== 'nowhere');
  const main = reachable.find(({ mode }) => mode === 'main');
  if (main) return from?.mode === 'main' ? undefined : main;
  if (from?.mode !== 'redirect') return undefined;
  const twin = twinOf(from.host);
  return reachable.find(({ host }) => host === twin) ?? reachable[0] ?? 'subdomain';
}
