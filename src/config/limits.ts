import { formatBytes, formatDuration } from '../lib/text/units.js';

interface Limit {
  unit: 'bytes' | 'count' | 'duration';
  /** Durations are in seconds. */
  value: number;
  about: string;
}

const DAY = 86_400;

/** Every limit that an operator can change, with the environment variable `BERTH_LIMIT_…` or the flag `--limit-…`. */
export const LIMITS = {
  push: { unit: 'bytes', value: 2e9, about: 'Size of one push or upload' },
  json: { unit: 'bytes', value: 32e6, about: 'Total size of the files in one JSON or MCP request' },
  uploadTime: {
    unit: 'duration',
    value: DAY,
    about: 'How long uploaded file contents are kept before a publish uses them',
  },
  files: { unit: 'count', value: 100_000, about: 'Files in one commit or archive; the same limit applies to folders' },
  site: { unit: 'bytes', value: 4e9, about: "Total size of a release's files, or of an unpacked archive" },
  depth: { unit: 'count', value: 64, about: 'Depth of nested folders' },
  repository: { unit: 'bytes', value: 10e9, about: "Size of one site's git repository" },
  refs: { unit: 'count', value: 10_000, about: 'Branches and tags changed by one push' },
  rules: { unit: 'count', value: 10_000, about: 'Rules in a `_redirects` or `_headers` file' },
  rulesFile: { unit: 'bytes', value: 2e6, about: 'Size of a `_redirects` or `_headers` file' },
  names: { unit: 'count', value: 200, about: 'Names per account, including removed names that are still reserved' },
  nameHold: { unit: 'duration', value: 30 * DAY, about: 'How long a removed name stays reserved for its last owner' },
  keys: { unit: 'count', value: 20, about: 'SSH keys per account; the same limit applies to unused join codes' },
  tokens: { unit: 'count', value: 100, about: 'Tokens per account' },
  members: { unit: 'count', value: 200, about: 'Accounts that one site, app or machine is shared with' },
  links: { unit: 'count', value: 100, about: 'Share links per site, app or machine' },
  domains: { unit: 'count', value: 100, about: 'Custom domains per account, verified or not' },
  orders: {
    unit: 'count',
    value: 100,
    about: 'Certificate orders per account in 3 hours, not counting the first attempt at each renewal',
  },
  subdomainCertificates: {
    unit: 'count',
    value: 15,
    about: 'New subdomain certificates per account in a week; administrators are exempt',
  },
  sessions: { unit: 'count', value: 50, about: 'Browser sessions per account; a new one beyond this ends the oldest' },
  sessionTime: {
    unit: 'duration',
    value: 30 * DAY,
    about: 'How long a browser stays signed in, or keeps access to a password-protected site',
  },
  loginTime: { unit: 'duration', value: 600, about: 'How long a sign-in link or code is valid' },
  loginCodes: { unit: 'count', value: 60, about: 'Sign-in codes per IP address in 10 minutes' },
  guesses: {
    unit: 'count',
    value: 10,
    about:
      'Wrong passwords per site and IP address in 10 minutes; one address gets 4 times this across all sites, and one site 20 times this across all addresses',
  },
  image: { unit: 'bytes', value: 8e9, about: 'Size of an imported image, both as uploaded and unpacked' },
  bootTime: { unit: 'duration', value: 90, about: 'Time for a machine to start' },
  deployQueue: { unit: 'count', value: 50, about: 'Running and queued deploys per app' },
  builds: { unit: 'count', value: 4, about: 'Concurrent builds on the server; one account can use half of them' },
  buildQueue: { unit: 'count', value: 20, about: 'Running and queued builds per account' },
  webCopies: { unit: 'count', value: 20, about: "Replicas of one app's `web` process" },
  buildTime: { unit: 'duration', value: 900, about: 'Time for a build or a `release` process to finish' },
  buildMemory: {
    unit: 'bytes',
    value: 4e9,
    about: "Memory for one build, capped at a third of the host's memory",
  },
  buildDisk: { unit: 'bytes', value: 10e9, about: 'Disk space for one build, including its cache' },
  buildLog: {
    unit: 'bytes',
    value: 1e6,
    about: "Size of a build's log; beyond this, only its last lines are shown and kept",
  },
  startTime: { unit: 'duration', value: 60, about: 'Time for a `web` process to become healthy' },
  drainTime: {
    unit: 'duration',
    value: 120,
    about: 'How long requests and WebSockets can continue on a replaced release',
  },
  stopTime: { unit: 'duration', value: 20, about: 'Time between SIGTERM and SIGKILL for a process' },
  holdTime: {
    unit: 'duration',
    value: 120,
    about: 'How long a request waits for an app to wake, restart or switch releases',
  },
  held: {
    unit: 'count',
    value: 2000,
    about: 'Requests per app that can wait for it to wake, restart or switch releases',
  },
  releases: { unit: 'count', value: 10, about: 'Successful releases kept per app, besides the live one' },
  previews: { unit: 'count', value: 10, about: 'Previews per app' },
  logLines: { unit: 'count', value: 5000, about: 'Lines of process output kept per app' },
  llmRequest: {
    unit: 'bytes',
    value: 32e6,
    about: "Size of one LLM request; an account's in-flight requests and non-streamed responses can total 8 times this",
  },
  llmCalls: { unit: 'count', value: 2000, about: 'Concurrent LLM calls per account' },
  llmWait: {
    unit: 'duration',
    value: 30,
    about: 'How long an LLM call waits for credit that other calls have reserved',
  },
  llmTime: { unit: 'duration', value: 3600, about: 'Time for one LLM call' },
  anonymousSite: {
    unit: 'bytes',
    value: 10e6,
    about: 'Size of an anonymous site (one with no account); its git history can be 5 times this',
  },
  anonymousFiles: { unit: 'count', value: 1000, about: 'Files in an anonymous site' },
  anonymousTime: {
    unit: 'duration',
    value: DAY,
    about: 'How long an anonymous site is served; it then answers 410 Gone for the same length of time',
  },
  anonymousDaily: { unit: 'count', value: 20, about: 'New anonymous sites per IP address in a day' },
  anonymousSites: { unit: 'count', value: 1000, about: 'Anonymous sites on the server' },
  apiCalls: {
    unit: 'count',
    value: 1200,
    about: 'API and MCP calls per account in a minute; an anonymous IP address gets a tenth of this',
  },
  apiAtOnce: { unit: 'count', value: 32, about: 'Concurrent API and MCP calls per account or anonymous IP address' },
  apiWait: {
    unit: 'duration',
    value: 60,
    about: 'How long an API write runs before it answers 202 and continues in the background',
  },
  apiTime: { unit: 'duration', value: 3600, about: 'Time for one API or MCP call' },
  apiAnswers: {
    unit: 'bytes',
    value: 64e6,
    about: 'Size of the API responses stored per account for polling and retries; the oldest are dropped',
  },
  webhooks: { unit: 'count', value: 10, about: 'Webhooks per account' },
  webhookTime: { unit: 'duration', value: 15, about: "Time for a webhook's receiver to answer" },
  webhookQueue: { unit: 'count', value: 1000, about: 'Queued deliveries per webhook; the oldest is dropped' },
  webhookLog: { unit: 'count', value: 200, about: 'Finished deliveries kept per webhook' },
  viewed: { unit: 'bytes', value: 1e6, about: 'How much of a text file a viewer shows' },
  viewTime: {
    unit: 'duration',
    value: 5,
    about: 'Time for a viewer to render a file, after which it is shown as plain text',
  },
  kvValue: { unit: 'bytes', value: 64_000, about: "Size of one value in a site's key-value store" },
  kvKeys: { unit: 'count', value: 10_000, about: "Keys in a site's key-value store" },
  kvBytes: { unit: 'bytes', value: 10e6, about: "Total size of a site's key-value store, counting keys and values" },
  routeRequest: { unit: 'bytes', value: 1e6, about: "Size of a request body sent through a site's proxy route" },
  routeAnswer: { unit: 'bytes', value: 100e6, about: "Size of the upstream's response on a proxy route" },
  routeTime: { unit: 'duration', value: 300, about: 'Time for one upstream call on a proxy route' },
  visitorCalls: { unit: 'count', value: 300, about: "Calls to one site's services per IP address in a minute" },
  siteCalls: { unit: 'count', value: 6000, about: "Calls to one site's services from all addresses in a minute" },
  siteAtOnce: {
    unit: 'count',
    value: 200,
    about: "Concurrent calls to one site's services; one IP address can use a quarter of them",
  },
  command: { unit: 'bytes', value: 32_000, about: 'Length of one command line' },
  sshConnections: {
    unit: 'count',
    value: 2000,
    about: 'Open SSH connections; at most a tenth of the limit on open files',
  },
  sshLogins: { unit: 'count', value: 64, about: 'SSH connections per IP address that have not authenticated yet' },
  sshLoginTime: { unit: 'duration', value: 60, about: 'Time for an SSH connection to authenticate' },
  sshAttempts: {
    unit: 'count',
    value: 40,
    about: 'Authentication attempts per SSH connection; each key offered uses one or two',
  },
  sshFailures: {
    unit: 'count',
    value: 100,
    about: 'SSH connections per IP address in 10 minutes that fail to authenticate',
  },
  sshChannels: { unit: 'count', value: 128, about: 'Sessions open on one SSH connection' },
  sshForwards: { unit: 'count', value: 256, about: 'Forwarded connections open on one SSH connection' },
  sshSessions: { unit: 'count', value: 64, about: 'Concurrent commands, shells and pushes per SSH key' },
  sshKeepalive: {
    unit: 'duration',
    value: 15,
    about: 'Idle time before an SSH client is sent a keepalive; 8 missed keepalives disconnect it',
  },
  httpConnections: {
    unit: 'count',
    value: 20_000,
    about: 'Open HTTP and HTTPS connections; at most 40% of the limit on open files',
  },
  httpAddressConnections: { unit: 'count', value: 2500, about: 'Open HTTP and HTTPS connections per IP address' },
  tlsHandshakes: { unit: 'count', value: 512, about: 'Concurrent TLS handshakes per IP address' },
  // This allows for a handshake that waits for its certificate to be issued.
  tlsHandshakeTime: { unit: 'duration', value: 15, about: 'Time for a TLS handshake' },
  httpHeaders: { unit: 'bytes', value: 16_384, about: "Size of a request's URL and headers" },
  httpHeadersTime: { unit: 'duration', value: 30, about: "Time for a client to send a request's headers over HTTP/1" },
  httpStreams: { unit: 'count', value: 128, about: 'Concurrent requests on one HTTP/2 connection' },
  httpSlowBytes: {
    unit: 'bytes',
    value: 30_000,
    about:
      'Minimum data that a client must send or receive in each `BERTH_LIMIT_HTTP_SLOW_TIME` while the server waits for it',
  },
  httpSlowTime: {
    unit: 'duration',
    value: 120,
    about: 'Time for a client to send or receive `BERTH_LIMIT_HTTP_SLOW_BYTES`',
  },
  httpIdle: { unit: 'duration', value: 120, about: 'Idle time before an HTTP connection is closed' },
  proxyIdle: {
    unit: 'duration',
    value: 3600,
    about: "Idle time before a machine's HTTP response or WebSocket is closed",
  },
  diskReserve: {
    unit: 'bytes',
    value: 500e6,
    about: 'Free disk space that pushes, uploads and new machines must leave',
  },
  cache: { unit: 'bytes', value: 64e6, about: 'Size of the in-memory cache of served files' },
} as const satisfies Record<string, Limit>;

export type Limits = Record<keyof typeof LIMITS, number>;

const ANONYMOUS_HISTORY_FACTOR = 5;

/** Returns the limits that apply to a caller. Anonymous callers get much lower ones. */
export function limitsFor({ anonymous }: { anonymous?: boolean }, limits: Limits): Limits {
  if (!anonymous) return limits;
  const site = Math.min(limits.site, limits.anonymousSite);
  // Base64 and archive headers make an upload larger than the site that it contains.
  const transferLimits = { push: Math.min(limits.push, 2 * site), json: Math.min(limits.json, 2 * site) };
  const storageLimits = {
    files: Math.min(limits.files, limits.anonymousFiles),
    repository: ANONYMOUS_HISTORY_FACTOR * site,
  };
  return { ...limits, ...transferLimits, ...storageLimits, site };
}

/** Returns the name of a limit's environment variable: `rulesFile` → `BERTH_LIMIT_RULES_FILE`. */
export function limitVariable(name: string): string {
  return `BERTH_LIMIT_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
}

export function formatLimit({ unit, value }: Pick<Limit, 'unit' | 'value'>): string {
  return unit === 'count' ? value.toLocaleString('en-US') : (unit === 'bytes' ? formatBytes : formatDuration)(value);
}
