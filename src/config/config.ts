import { readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { homedir } from 'node:os';
import { isAbsolute, join, resolve } from 'node:path';
import { z } from 'zod';
import { errorCode, UsageError } from '../lib/errors.js';
import { type Network, parseNetwork } from '../lib/net/ip-addresses.js';
import { decodeText, quoted } from '../lib/text/strings.js';
import { parseBytes, parseDuration } from '../lib/text/units.js';
import type { Ports } from './addresses.js';
import { type IncusConfig, resolveIncusConfig } from './incus-config.js';
import { LIMITS, type Limits, limitVariable } from './limits.js';
import { isAddressAndPort, type PeerConfig, resolvePeerConfig } from './peer-config.js';
import { SETTING_DEFINITIONS } from './settings-reference.js';
import { resolveTlsConfig, type TlsConfig } from './tls-config.js';

export type Runtime = 'qemu' | 'sandbox' | 'firecracker' | 'incus';

/** The server's validated settings. */
export interface Config {
  data: string;
  cache: string;
  storage: string;
  domain: string;
  host: string;
  ports: Ports;
  publicPorts: Partial<Ports>;
  tls: TlsConfig;
  dnsServers: string[];
  /** Whether only this computer can reach the server, which allows permissive defaults. */
  local: boolean;
  signup: 'open' | 'invite';
  anonymous: boolean;
  adminKeys: string | undefined;
  trustedProxies: Network[];
  /** TCP load balancers, which must begin each connection with a PROXY protocol header. */
  balancers: Network[];
  /** This server's role and address among several servers. Undefined if it runs alone. */
  peer: PeerConfig | undefined;
  workers: number;
  machines: {
    runtime: Runtime;
    incus: IncusConfig | undefined;
    /**
     * Whether builds and apps use the sandbox when KVM is missing. Emulation would be too slow for them, and weaker
     * isolation is acceptable on a local server.
     */
    sandboxWithoutKvm: boolean;
    warmPoolSize: number;
    /** Whether machines keep running when the server stops, so that the next server process can adopt them. */
    detach: boolean;
    mirrors: Record<'npm' | 'pip' | 'apt', string | undefined>;
    network: { outbound: boolean; allowed: Network[] };
  };
  llm: Record<'openai' | 'anthropic', { url: string | undefined; key: string | undefined }>;
  logLevel: string;
  databaseUrl: string | undefined;
  secret: string | undefined;
  limits: Limits;
}

export type Environment = Record<string, string | undefined>;

const text = z.string();
const path = text.transform((given) => resolve(given.replace(/^~(?=\/|$)/, homedir())));
const port = text.regex(/^\d+$/).transform(Number).pipe(z.number().max(65_535)).describe('a port number');
const domain = text
  .transform((given) => given.toLowerCase().replace(/\.$/, ''))
  .pipe(
    z
      .string()
      .max(180)
      .regex(/^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)*[a-z]([a-z0-9-]{0,61}[a-z0-9])?$/),
  )
  .describe('a domain name such as berth.example.com');
const host = text
  .refine((given) => isIP(given) !== 0 || given === 'localhost')
  .describe('an IP address such as 127.0.0.1, or 0.0.0.0 for all');
const networks = text
  .transform((given) => given.split(',').map(parseNetwork))
  .pipe(z.array(z.custom<Network>((network) => network !== undefined)).max(100))
  .describe('up to 100 addresses or ranges, such as 10.1.0.0/16,192.168.0.5');
const mirror = text
  .regex(/^https?:\/\/([^%\s?#]|%[0-7][0-9a-f])+$/i)
  .refine((given) => URL.canParse(given))
  .describe('a URL such as https://user:password@host/path');
export const providerUrlSchema = text
  .regex(/^https?:\/\/[^\s@?#]{1,500}$/)
  .refine((given) => URL.canParse(given))
  .transform((given) => given.replace(/\/+$/, ''))
  .describe('a URL such as https://host/v1, with no password or query');
const acmeUrl = text
  .regex(/^https:\/\/[^\s@#]{1,500}$/)
  .refine((given) => URL.canParse(given))
  .describe('a URL such as https://ca.example.com/directory');
const email = text.max(254).pipe(z.email()).describe('an email address');
const resolvers = text
  .transform((given) => given.split(',').map((each) => each.trim()))
  .pipe(z.array(text.refine((each) => isIP(each) !== 0 || isAddressAndPort(each))).max(5))
  .describe('up to 5 addresses, such as 192.0.2.53,[2001:db8::53]:5353');
const peerAddress = text
  .refine((given) => isAddressAndPort(given) && !/^(0\.0\.0\.0|\[::\]):/.test(given))
  .describe("one of this host's addresses and a port, such as 10.0.0.2:7400");
const clusterUrls = text
  .regex(/^(\/[^,]{1,100}|https:\/\/[^\s,@/]+\/?(, *https:\/\/[^\s,@/]+\/?){0,19})$/)
  .transform((given) => given.split(/, */))
  .refine((urls) => urls.every((url) => url.startsWith('/') || URL.canParse(url)))
  .describe("a socket's path, or up to 20 URLs such as https://10.0.0.5:8443,https://10.0.0.6:8443");
/**
 * An Incus project name has at most 12 characters, because a network interface is named after it with three more, and
 * Linux allows 15.
 */
const project = text.regex(/^[a-z][a-z0-9]{1,11}$/).describe('2 to 12 lowercase letters and digits');
const pool = text.regex(/^\w[\w.-]{0,62}$/).describe("a storage pool's name");
const apiKey = text.regex(/^[!-~]{1,4000}$/).describe('the key alone, with no spaces');
const smallCount = text
  .regex(/^\d\d?$/)
  .transform(Number)
  .describe('a number from 0 to 99');
const positive = z.number().int().positive();
const LIMIT_SCHEMAS = {
  bytes: text.transform(parseBytes).pipe(positive).describe('a size such as 500MB'),
  count: text.transform(Number).pipe(positive).describe('a whole number'),
  duration: text.transform(parseDuration).pipe(positive).describe('a time such as 30s or 7d'),
};

/**
 * Reads a secret from the environment variable `name`, or from the file whose path is in the variable of the same name
 * with `_FILE` appended.
 */
export function readSecretSetting(env: Environment, name: string): string | undefined {
  const file = env[`${name}_FILE`];
  if (!file) return env[name];
  if (env[name]) throw new UsageError({ message: `Both ${name} and ${name}_FILE are set.`, fix: 'Unset one of them.' });
  try {
    const content = decodeText(readFileSync(file)).trim();
    if (content) return content;
  } catch (error) {
    throw new UsageError({
      message: `${name}_FILE names ${file}, which cannot be read (${errorCode(error)}).`,
      fix: 'Check the path.',
    });
  }
  throw new UsageError({ message: `${name}_FILE names ${file}, which is empty.`, fix: 'Put the value in it.' });
}

/**
 * Returns Berth's folder under `given`, the value of an XDG variable such as XDG_DATA_HOME. If `given` is unset or
 * relative, the folder `fallback` in the home folder is used instead.
 */
export function xdgFolder(given: string | undefined, fallback: string): string {
  return join(given && isAbsolute(given) ? given : join(homedir(), fallback), 'berth');
}

/** Reads and validates the server's settings. An empty environment variable counts as unset. */
export function readConfig(env: Environment): Config {
  function read<T>(name: string, schema: z.ZodType<T, string>): T | undefined {
    const secret = SETTING_DEFINITIONS[name]?.secret;
    const given = secret ? readSecretSetting(env, name) : env[name];
    if (!given) return undefined;
    const parsed = schema.safeParse(given);
    if (parsed.success) return parsed.data;
    throw new UsageError({
      message: `${name} cannot be ${secret ? 'what it is set to' : quoted(given)}.`,
      fix: `It must be ${schema.description}.`,
    });
  }
  const oneOf = <const Word extends string>(...words: [Word, ...Word[]]) =>
    text.pipe(z.enum(words)).describe(`one of: ${words.join(', ')}`);

  const data = read('BERTH_DATA', path) ?? xdgFolder(env.XDG_DATA_HOME, '.local/share');
  const identity = {
    domain: read('BERTH_DOMAIN', domain) ?? 'localhost',
    host: read('BERTH_HOST', host) ?? '127.0.0.1',
  };
  const trustedProxies = read('BERTH_TRUSTED_PROXIES', networks) ?? [];
  const runtime = read('BERTH_RUNTIME', oneOf('auto', 'qemu', 'sandbox', 'firecracker', 'incus')) ?? 'auto';
  const balancers = read('BERTH_PROXY_PROTOCOL', networks) ?? [];
  const databaseUrl = read(
    'BERTH_DATABASE_URL',
    text.regex(/^postgres(ql)?:\/\//).describe('a URL such as postgres://user:password@host/name'),
  );
  const peer = resolvePeerConfig({
    address: read('BERTH_PEER_ADDRESS', peerAddress),
    role: read('BERTH_ROLE', oneOf('main', 'front')),
    databaseUrl,
    mayStandBy: runtime === 'incus',
  });
  const local =
    identity.domain === 'localhost' &&
    trustedProxies.length + balancers.length === 0 &&
    !peer &&
    /^(127\.|::1$|localhost$)/.test(identity.host);
  const tls = resolveTlsConfig({
    domain: identity.domain,
    mode: read('BERTH_TLS', oneOf('auto', 'acme', 'local', 'proxy')) ?? 'auto',
    chain: read('BERTH_TLS_CERT', path),
    key: read('BERTH_TLS_KEY', path),
    url: read('BERTH_ACME_URL', acmeUrl),
    email: read('BERTH_ACME_EMAIL', email),
    dnsHook: read('BERTH_ACME_DNS_HOOK', path),
    dnsPort: read('BERTH_ACME_DNS_PORT', port),
    dnsHost: read('BERTH_ACME_DNS_HOST', host) ?? identity.host,
    trustsProxies: trustedProxies.length > 0,
  });
  const limits = Object.entries(LIMITS).map(([name, { unit, value }]) => [
    name,
    read(limitVariable(name), LIMIT_SCHEMAS[unit]) ?? value,
  ]);
  return {
    data,
    cache: read('BERTH_CACHE', path) ?? xdgFolder(env.XDG_CACHE_HOME, '.cache'),
    storage: read('BERTH_STORAGE', path) ?? join(data, 'storage'),
    ...identity,
    ports: {
      ssh: read('BERTH_SSH_PORT', port) ?? 2222,
      http: read('BERTH_HTTP_PORT', port) ?? read('PORT', port) ?? 8080,
      https: read('BERTH_HTTPS_PORT', port) ?? 8443,
    },
    publicPorts: {
      ssh: read('BERTH_PUBLIC_SSH_PORT', port) || undefined,
      https: read('BERTH_PUBLIC_HTTPS_PORT', port) || (tls.source === 'proxy' ? 443 : undefined),
    },
    tls,
    dnsServers: read('BERTH_DNS_SERVERS', resolvers) ?? [],
    local,
    signup: read('BERTH_SIGNUP', oneOf('open', 'invite')) ?? (local ? 'open' : 'invite'),
    anonymous: (read('BERTH_ANONYMOUS', oneOf('on', 'off')) ?? (local ? 'on' : 'off')) === 'on',
    adminKeys: read('BERTH_ADMIN_KEYS', path),
    trustedProxies,
    balancers,
    peer,
    workers: read('BERTH_WORKERS', smallCount) ?? 0,
    machines: {
      runtime: runtime === 'auto' ? 'qemu' : runtime,
      incus: resolveIncusConfig(runtime === 'incus', {
        urls: read('BERTH_INCUS_URL', clusterUrls),
        cert: read('BERTH_INCUS_CERT', path),
        key: read('BERTH_INCUS_KEY', path),
        serverCert: read('BERTH_INCUS_SERVER_CERT', path),
        project: read('BERTH_INCUS_PROJECT', project),
        pool: read('BERTH_INCUS_POOL', pool),
        kind: read('BERTH_INCUS_KIND', oneOf('auto', 'vm', 'container')),
      }),
      sandboxWithoutKvm: runtime === 'auto' && local,
      mirrors: {
        npm: read('BERTH_MIRROR_NPM', mirror),
        pip: read('BERTH_MIRROR_PIP', mirror),
        apt: read('BERTH_MIRROR_APT', mirror),
      },
      detach: read('BERTH_KEEP_MACHINES', oneOf('on', 'off')) === 'on' || !!peer?.mayStandBy,
      warmPoolSize: read('BERTH_SPARE_MACHINES', smallCount) ?? 1,
      network: {
        outbound: read('BERTH_OUTBOUND', oneOf('internet', 'none')) !== 'none',
        allowed: read('BERTH_OUTBOUND_ALLOW', networks) ?? [],
      },
    },
    llm: {
      openai: { url: read('BERTH_OPENAI_URL', providerUrlSchema), key: read('BERTH_OPENAI_KEY', apiKey) },
      anthropic: { url: read('BERTH_ANTHROPIC_URL', providerUrlSchema), key: read('BERTH_ANTHROPIC_KEY', apiKey) },
    },
    logLevel: read('BERTH_LOG_LEVEL', oneOf('debug', 'info', 'warn', 'error')) ?? 'info',
    databaseUrl,
    secret: read(
      'BERTH_SECRET',
      text.regex(/^[0-9a-f]{64}$/i).describe('64 hex digits, as from: openssl rand -hex 32'),
    ),
    limits: Object.fromEntries(limits) as Limits,
  };
}
