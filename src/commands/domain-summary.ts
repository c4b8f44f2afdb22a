import { domainToUnicode } from 'node:url';
import { addressText } from '../domains/address.js';
import type { Checked, DomainChecks } from '../domains/checks.js';
import type { Domain, Domains } from '../domains/domains.js';
import { redirectOf } from '../domains/redirects.js';
import type { DnsRecord } from '../domains/survey.js';
import type { Addresses } from '../lib/addresses.js';
import type { Target } from '../sharing/targets.js';
import type { Certificates } from '../tls/certificates.js';
import { type CertificateState, certificateText } from '../tls/states.js';
import { table } from './layout.js';

export interface DomainOptions {
  domains: Domains;
  domainChecks: DomainChecks;
  certificates: Certificates;
  addresses: Addresses;
}

export interface DomainSummary {
  /** What it leads to. */
  name: string;
  host: string;
  /** The host in its own letters. */
  unicodeHost: string;
  path: string;
  url: string;
  /** Only an unproved one serves nothing. A misdirected one is proved, but DNS does not send it straight here. */
  state: 'unproved' | 'misdirected' | 'live';
  mode: Domain['mode'];
  keepPath: boolean;
  redirectsTo: string | null;
}

export interface DomainDetails extends DomainSummary, Checked {
  certificate: CertificateState | null;
}

/** `all` must hold every domain of the same target. */
export function summariseDomain(
  domain: Domain,
  all: Domain[],
  { addresses, certificates }: DomainOptions,
): DomainSummary {
  const { name, host, path, mode, proved_at: proved, points } = domain;
  const siblings = all.filter((each) => each.target_id === domain.target_id && each.proved_at);
  const to = proved ? redirectOf(domain, siblings, certificates) : undefined;
  return {
    ...{ name, host, unicodeHost: domainToUnicode(host), path, url: addresses.origin(host) + path },
    state: !proved ? 'unproved' : points === 'here' ? 'live' : 'misdirected',
    ...{ mode, keepPath: domain.keep_path },
    redirectsTo: !to ? null : to === 'subdomain' ? addresses.url(name) : addresses.origin(to.host) + to.path,
  };
}

/** Asks DNS now about a target's domains, or about those on `hosts`, and acts on what it finds. */
export async function inspectDomains(
  options: DomainOptions,
  target: Target,
  hosts?: string[],
): Promise<DomainDetails[]> {
  const { domains, domainChecks, certificates } = options;
  const asked = new Set(hosts ?? (await domains.list({ targetId: target.id })).map(({ host }) => host));
  if (asked.size === 0) return [];
  const check = async (host: string) => [host, await domainChecks.check(host, target.owner_id)] as const;
  const checked = new Map(await Promise.all([...asked].map(check)));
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

export function stateText({ state, mode, redirectsTo }: DomainSummary): string {
  if (redirectsTo) return `${state}, redirects to ${redirectsTo}`;
  return mode === 'serve' ? state : `${state}, ${mode === 'main' ? 'the main name' : 'will redirect'}`;
}

/** A proof that has been seen is needed no longer. */
export function recordsToShow({ records, state }: DomainDetails): DnsRecord[] {
  return records.filter(({ type }) => type !== 'TXT' || state === 'unproved');
}

export function domainLines(domains: DomainDetails[]): string[] {
  const standing = domains.flatMap((domain) => [
    `${addressText(domain)}: ${stateText(domain)}`,
    ...(domain.contested
      ? [
          '  Another account has this host. Your proof in place of theirs would take ALL of its paths from them.',
          '  To work together, have them add your path to an app of theirs, and share that with you.',
        ]
      : []),
    ...(domain.certificate ? [`  Certificate: ${certificateText(domain.certificate)}`] : []),
  ]);
  const shown = domains.flatMap(recordsToShow);
  const records = [...new Map(shown.map((record) => [`${record.type} ${record.name}`, record])).values()];
  const found = ({ found: values, ok }: DnsRecord): string =>
    values === null ? '(DNS did not answer)' : `${values.join(' ') || '(nothing)'}${ok ? ' (right)' : ''}`;
  // No column is ever cut short, as these are for copying.
  const grid = table(
    records,
    [
      { title: 'TYPE', value: (row) => row.type },
      { title: 'NAME', value: (row) => row.name },
      { title: 'SHOULD HAVE', value: (row) => row.wanted.join(' ') || '(nothing)' },
      { title: 'HAS NOW', value: found },
    ],
    { columns: Number.POSITIVE_INFINITY },
  );
  return domains.length === 0 ? [] : [...standing, '', ...grid];
}
