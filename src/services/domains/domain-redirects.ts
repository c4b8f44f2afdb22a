import type { Certificates } from '../tls/certificates.js';
import { wwwTwinOf } from './domain-address.js';
import type { Domain } from './domains.js';

type VerifiedDomain = Pick<Domain, 'host' | 'path' | 'mode' | 'points'>;

/**
 * Returns whether the host is known to reach this server. An ACME certificate for the host proves that, even through a
 * CDN. If the server does not use ACME, the host's DNS must point here.
 */
function isReachable(
  { host, points }: VerifiedDomain,
  { hasAcmeCertificate }: Pick<Certificates, 'hasAcmeCertificate'>,
): boolean {
  return points !== 'nowhere' && (hasAcmeCertificate(host) ?? points === 'here');
}

/**
 * Decides whether to redirect a visitor of a site, app or machine. `verified` lists its verified custom domains. `from`
 * is the one that the visitor came to, or undefined if they came to its subdomain of the server's domain.
 *
 * Returns the custom domain to redirect to, or `'subdomain'`, or undefined for no redirect. A host that does not reach
 * this server yet is never chosen.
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
