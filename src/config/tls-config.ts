import { tldts } from '../lib/async/lazy-imports.js';
import { UsageError } from '../lib/errors.js';

const LETS_ENCRYPT = 'https://acme-v02.api.letsencrypt.org/directory';
const NEVER_PUBLIC = /(^|\.)(example\.(com|net|org)|arpa|onion)$/;

export interface TlsConfig {
  /** Where certificates come from, for host names that the operator's own certificate (`files`) does not cover. */
  source: 'acme' | 'local' | 'proxy';
  /** The directory URL of the ACME certificate authority. */
  directory: string;
  email: string | undefined;
  files: { chain: string; key: string } | undefined;
  dnsHook: string | undefined;
  dnsPort: number | undefined;
  dnsHost: string;
}

interface TlsSettingsInput extends Pick<TlsConfig, 'email' | 'dnsHook' | 'dnsPort' | 'dnsHost'> {
  domain: string;
  mode: TlsConfig['source'] | 'auto';
  url: string | undefined;
  chain: string | undefined;
  key: string | undefined;
  trustsProxies: boolean;
}

/** Returns whether a public CA could issue a certificate for the domain. */
function isPublicDomain(domain: string): boolean {
  if (NEVER_PUBLIC.test(domain)) return false;
  const { isIcann, domain: registered } = tldts().parse(domain);
  return !!isIcann && !!registered;
}

/** Resolves the TLS settings, and throws if they conflict with each other. */
export function resolveTlsConfig({
  domain,
  mode,
  url,
  chain,
  key,
  trustsProxies,
  ...rest
}: TlsSettingsInput): TlsConfig {
  const source = mode !== 'auto' ? mode : url || isPublicDomain(domain) ? 'acme' : 'local';
  const usesDnsChallenge = rest.dnsHook !== undefined || rest.dnsPort !== undefined;
  const conflicts: [boolean, string, string][] = [
    [!chain !== !key, 'BERTH_TLS_CERT and BERTH_TLS_KEY go together.', 'Set both. They can name the same file.'],
    [
      source === 'proxy' && !trustsProxies,
      'BERTH_TLS=proxy needs to know which proxy to trust.',
      'Set BERTH_TRUSTED_PROXIES to its address, such as 127.0.0.1.',
    ],
    [
      source === 'acme' && !url && !isPublicDomain(domain),
      `Let's Encrypt issues no certificates for ${domain}.`,
      'Set BERTH_ACME_URL to a CA that does, or unset BERTH_TLS.',
    ],
    [
      rest.dnsHook !== undefined && rest.dnsPort !== undefined,
      'BERTH_ACME_DNS_HOOK and BERTH_ACME_DNS_PORT are two ways to do the same thing.',
      'Unset one of them.',
    ],
    [
      usesDnsChallenge && source !== 'acme',
      'A wildcard certificate requires ACME, which this server does not use.',
      'Use a public BERTH_DOMAIN or set BERTH_ACME_URL, with BERTH_TLS unset.',
    ],
  ];
  const [, message, fix] = conflicts.find(([found]) => found) ?? [];
  if (message) throw new UsageError({ message, fix });
  return { ...rest, source, directory: url ?? LETS_ENCRYPT, files: chain && key ? { chain, key } : undefined };
}
