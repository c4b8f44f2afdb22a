import type { Certificates } from '../tls/certificates.js';
import { twinOf } from './address.js';
import type { Domain } from './domains.js';

type Proved = Pick<Domain, 'host' | 'path' | 'mode' | 'points'>;

/**
 * Returns whether the host is known to reach this server. A certificate proves that, even through a CDN. Without a CA,
 * DNS must point here.
 */
function works({ host, points }: Proved, { hasFor }: Pick<Certificates, 'hasFor'>): boolean {
  return points !== 'nowhere' && (hasFor(host) ?? points === 'here');
}

/**
 * Decides where to redirect a visitor to one of a target's verified domains: to another of its domains, to its
 * `'subdomain'` of the server's domain, or nowhere (undefined). `from` is undefined if the visitor came to the
 * subdomain. A host that is not reachable yet is never chosen.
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
