import { domainToUnicode } from 'node:url';
import type { Addresses } from '../../config/addresses.js';
import type { Target } from '../../core/access/targets.js';
import type { DnsRecord } from '../../services/domains/dns-inspector.js';
import { formatDomainAddress } from '../../services/domains/domain-address.js';
import { redirectTargetOf } from '../../services/domains/domain-redirects.js';
import type { Domain, Domains } from '../../services/domains/domains.js';
import type { DomainCheckResult, DomainChecks } from '../../services/domains/ownership-checks.js';
import { type CertificateState, certificateText } from '../../services/tls/certificate-status.js';
import type { Certificates } from '../../services/tls/certificates.js';
import { formatTable } from '../framework/text-layout.js';

export interface DomainSummaryOptions {
  domains: Domains;
  domainChecks: DomainChecks;
  certificates: Certificates;
  addresses: Addresses;
}

/** A custom domain as commands return it. The keys are public, in `--json` output and in the API. */
export interface DomainSummary {
  /** The site, app or machine that the domain points to. */
  name: string;
  host: string;
  /** The host name in Unicode rather than Punycode. */
  unicodeHost: string;
  path: string;
  url: string;
  /**
   * 'unproved' means that the TXT record has not yet proved ownership, so nothing is served. 'misdirected' means that
   * the domain is proved and served, but its DNS records do not point directly at this server.
   */
  state: 'unproved' | 'misdirected' | 'live';
  mode: Domain['mode'];
  keepPath: boolean;
  redirectsTo: string | null;
}

export interface DomainDetails extends DomainSummary, DomainCheckResult {
  certificate: CertificateState | null;
}

/**
 * Summarises a domain. `all` must include every domain of the same site, app or machine, because they determine where
 * this one redirects to.
 */
export function summariseDomain(
  domain: Domain,
  all: Domain[],
  { addresses, certificates }: DomainSummaryOptions,
): DomainSummary {
  const { name, host, path, mode, proved_at: proved, points } = domain;
  const siblings = all.filter((each) => each.target_id === domain.target_id && each.proved_at);
  const redirect = proved ? redirectTargetOf(domain, siblings, certificates) : undefined;
  return {
    ...{ name, host, unicodeHost: domainToUnicode(host), path, url: addresses.origin(host) + path },
    state: !proved ? 'unproved' : points === 'here' ? 'live' : 'misdirected',
    ...{ mode, keepPath: domain.keep_path },
    redirectsTo: !redirect
      ? null
      : redirect === 'subdomain'
        ? addresses.url(name)
        : addresses.origin(redirect.host) + redirect.path,
  };
}

/**
 * Looks up the DNS records of a site's, app's or machine's domains, updates each domain's stored state, and returns the
 * details. If `hosts` is given, only the domains with those host names are checked.
 */
export async function inspectDomains(
  options: DomainSummaryOptions,
  target: Target,
  hosts?: string[],
): Promise<DomainDetails[]> {
  const { domains, domainChecks, certificates } = options;
  const hostsToCheck = new Set(hosts ?? (await domains.list({ targetId: target.id })).map(({ host }) => host));
  if (hostsToCheck.size === 0) return [];
  const check = async (host: string) => [host, await domainChecks.check(host, target.owner_id)] as const;
  const checked = new Map(await Promise.all([...hostsToCheck].map(check)));
  const all = await domains.list({ targetId: target.id });
  const details = all.flatMap((domain) => {
    const found = checked.get(domain.host);
    return found ? { domain, found } : [];
  });
  return Promise.all(
    details.map(async ({ domain, found }) => ({
      ...summariseDomain(domain, all, options),
      ...found,
      certificate: domain.proved_at && domain.points !== 'nowhere' ? await certificates.stateOf(domain.host) : null,
    })),
  );
}

export function formatDomainState({ state, mode, redirectsTo }: DomainSummary): string {
  if (redirectsTo) return `${state}, redirects to ${redirectsTo}`;
  return mode === 'serve' ? state : `${state}, ${mode === 'main' ? 'the main domain' : 'will redirect'}`;
}

/** Returns the DNS records to show to the user. The TXT record is omitted once it has proved ownership. */
export function recordsToShow({ records, state }: DomainDetails): DnsRecord[] {
  return records.filter(({ type }) => type !== 'TXT' || state === 'unproved');
}

export function renderDomainDetails(domains: DomainDetails[]): string[] {
  const statusLines = domains.flatMap((domain) => [
    `${formatDomainAddress(domain)}: ${formatDomainState(domain)}`,
    ...(domain.contested
      ? [
          '  Another account has this host. Replacing their TXT record with yours would take ALL of its paths from them.',
          '  To work together, ask them to add your path to one of their apps, and to share that app with you.',
        ]
      : []),
    ...(domain.certificate ? [`  Certificate: ${certificateText(domain.certificate)}`] : []),
  ]);
  const shown = domains.flatMap(recordsToShow);
  const records = [...new Map(shown.map((record) => [`${record.type} ${record.name}`, record])).values()];
  const formatFound = ({ found: values, ok }: DnsRecord): string =>
    values === null ? '(DNS did not answer)' : `${values.join(' ') || '(nothing)'}${ok ? ' (right)' : ''}`;
  // Never truncate a column, because users copy these values.
  const grid = formatTable(
    records,
    [
      { title: 'TYPE', value: (row) => row.type },
      { title: 'NAME', value: (row) => row.name },
      { title: 'SHOULD HAVE', value: (row) => row.wanted.join(' ') || '(nothing)' },
      { title: 'HAS NOW', value: formatFound },
    ],
    { columns: Number.POSITIVE_INFINITY },
  );
  return domains.length === 0 ? [] : [...statusLines, '', ...grid];
}
