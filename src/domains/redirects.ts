import type { Certificates } from '../tls/certificates.js';
import { twinOf } from './address.js';
import type { Domain } from './domains.js';

type Proved = Pick<Domain, 'host' | 'path' | 'mode' | 'points'>;

/** A CA that has issued for a host has seen it reach this server, perhaps through a CDN. Without a CA, DNS must show that. */
function works({ host, points }: Proved, { hasFor }: Pick<Certificates, 'hasFor'>): boolean {
  return points !== 'nowhere' && (hasFor(host) ?? points === 'here');
}

/**
 * Where a visitor to one of a target's proved domains is sent instead: to another, to its name under the server's
 * domain, or nowhere. With no `from`, they came to that name. Nobody is sent to a host that does not work yet.
 */
export function redirectOf<Each extends Proved>(
  from: Each | undefined,
  proved: Each[],
  certificates: Pick<Certificates, 'hasFor'>,
): Each | 'subdomain' | undefined {
  const serving = proved.filter((each) => each.mode !== 'redirect' && works(each, certificates));
  const main = serving.find(({ mode }) => mode === 'main');
  if (main) return from?.mode === 'main' ? undefined : main;
  if (from?.mode !== 'redirect') return undefined;
  const twin = twinOf(from.host);
  return serving.find(({ host }) => host === twin) ?? serving[0] ?? 'subdomain';
}
