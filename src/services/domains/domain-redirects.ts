import type { Certificates } from '../tls/certificates.js';
import { wwwTwinOf } from './domain-address.js';
import type { Domain } from './domains.js';

type VerifiedDomain = Pick<Domain, 'host' | 'path' | 'mode' | 'points'>;

/**
 * Returns whether the host is known to reach this server. A certificate proves that, even through a CDN. Without a CA,
 * DNS must point here.
 */
function isReachable(
  { host, points }: VerifiedDomain,
  { hasAcmeCertificate }: Pick<Certificates, 'hasAcmeCertificate'>,
): boolean {
  return points !== 'nowhere' && (hasAcmeCertificate(host) ?? points === 'here');
}

/**
 * Decides where to redirect a visitor to one of a target's verified domains: to another of its domains, to its
 * `'subdomain'` of the server's domain, or nowhere (undefined). `from` is undefined if the visitor came to the
 * subdomain. A host that is not reachable yet is never chosen.
 */
export function redirectTargetOf<Candidate extends VerifiedDomain>(
  from: Candidate | undefined,
  verified: Candidate[],
  certificates: Pick<Certificates, 'hasAcmeCertificate'>,
): Candidate | 'subdomain' | undefined {
  const serving = verified.filter((each) => each.mode !== 'redirect' && isReachable(each, certificates));
  const main = serving.find(({ mode }) => mode === 'main');
  if (main) return from?.mode === 'main' ? undefined : main;
  if (from?.mode !== 'redirect') return undefined;
  const twin = wwwTwinOf(from.host);
  return serving.find(({ host }) => host === twin) ?? serving[0] ?? 'subdomain';
}
