import { formatBytes, formatDuration } from '../lib/text/units.js';

interface Limit {
  unit: 'bytes' | 'count' | 'duration';
  /** Durations are in seconds. */
  value: number;
  about: string;
}

const DAY = 86_400;

const PUBLISHING_LIMITS = {
  push: { unit: 'bytes', value: 2e9, about: 'Size of one push or upload' },
  json: { unit: 'bytes', value: 32e6, about: 'Total size of the files sent inside one JSON request to the API or MCP' },
  uploadTime: {
    unit: 'duration',
    value: DAY,
    about: 'Time after which a file that was uploaded ahead of a publish is deleted, if no publish has used it',
  },
  files: {
    unit: 'count',
    value: 100_000,
    about: 'Files in one commit or archive. Folders are counted separately, against the same limit',
  },
  site: { unit: 'bytes', value: 4e9, about: "Total size of a release's files, or of an unpacked archive" },
  depth: { unit: 'count', value: 64, about: 'Depth of nested folders' },
  repository: { unit: 'bytes', value: 10e9, about: "Size of one site's git repository" },
  refs: { unit: 'count', value: 10_000, about: 'Branches and tags that one push can change' },
} as const satisfies Record<string, Limit>;

const STATIC_SITE_LIMITS = {
  rules: { unit: 'count', value: 10_000, about: 'Rules in a `_redirects` or `_headers` file' },
  rulesFile: { unit: 'bytes', value: 2e6, about: 'Size of a `_redirects` or `_headers` file' },
  viewed: { unit: 'bytes', value: 1e6, about: 'How much of a text file a viewer shows' },
  viewTime: {
    unit: 'duration',
    value: 5,
    about: 'Time for a viewer to render a file. A file that takes longer is shown as plain text',
  },
} as const satisfies Record<string, Limit>;

const SITE_SERVICE_LIMITS = {
  kvValue: { unit: 'bytes', value: 64_000, about: "Size of one value in a site's key-value store" },
  kvKeys: { unit: 'count', value: 10_000, about: "Keys in a site's key-value store" },
  kvBytes: { unit: 'bytes', value: 10e6, about: "Total size of a site's key-value store, counting keys and values" },
  routeRequest: { unit: 'bytes', value: 1e6, about: "Size of a request body sent through a site's proxy route" },
  routeAnswer: {
    unit: 'bytes',
    value: 100e6,
    about: 'Size of the response that a proxy route accepts from the external API',
  },
  routeTime: { unit: 'duration', value: 300, about: 'Time for one call through a proxy route' },
  visitorCalls: { unit: 'count', value: 300, about: "Calls to one site's services per IP address in a minute" },
  siteCalls: {
    unit: 'count',
    value: 6000,
    about: "Calls to one site's services in a minute, from all IP addresses together",
  },
  siteAtOnce: { unit: 'count', value: 200, about: "Concurrent calls to one site's services" },
} as const satisfies Record<string, Limit>;

const ANONYMOUS_LIMITS = {
  anonymousSite: {
    unit: 'bytes',
    value: 10e6,
    about: 'Size of an anonymous site, which is one published without an account',
  },
  anonymousFiles: { unit: 'count', value: 1000, about: 'Files in an anonymous site' },
  anonymousTime: { unit: 'duration', value: DAY, about: 'How long an anonymous site is served before it expires' },
  anonymousDaily: { unit: 'count', value: 20, about: 'New anonymous sites per IP address in a day' },
  anonymousSites: { unit: 'count', value: 1000, about: 'Anonymous sites on the server' },
} as const satisfies Record<string, Limit>;

const DEPLOY_LIMITS = {
  deployQueue: { unit: 'count', value: 50, about: 'Running and queued deploys per app' },
  builds: { unit: 'count', value: 4, about: 'Concurrent builds on the server' },
  buildQueue: { unit: 'count', value: 20, about: 'Running and queued builds per account' },
  buildTime: { unit: 'duration', value: 900, about: 'Time for a build or a `release` process to finish' },
  buildMemory: {
    unit: 'bytes',
    value: 4e9,
    about: "Memory for one build. Berth lowers this to a third of the host's memory if that is less",
  },
  buildDisk: { unit: 'bytes', value: 10e9, about: 'Disk space for one build, including its cache' },
  buildLog: {
    unit: 'bytes',
    value: 1e6,
    about: "Size of a build's log. Of any further output, only the last lines are shown and kept",
  },
  releases: { unit: 'count', value: 10, about: 'Successful releases kept per app, besides the live one' },
  previews: { unit: 'count', value: 10, about: 'Previews per app' },
} as const satisfies Record<string, Limit>;

const APP_LIMITS = {
  webCopies: { unit: 'count', value: 20, about: "Replicas of one app's `web` process" },
  startTime: {
    unit: 'duration',
    value: 60,
    about: 'Time for a `web` process to pass its health check after it starts',
  },
  drainTime: {
    unit: 'duration',
    value: 120,
    about: 'Time for open requests and WebSockets to finish on the old release after a deploy',
  },
  stopTime: {
    unit: 'duration',
    value: 20,
    about: "Time for an app's process to exit after SIGTERM, before it gets SIGKILL",
  },
  holdTime: {
    unit: 'duration',
    value: 120,
    about: 'How long a request waits for an app to wake, restart or switch releases',
  },
  held: {
    unit: 'count',
    value: 2000,
    about: 'Requests that can wait for one app while it wakes, restarts or switches releases',
  },
  logLines: { unit: 'count', value: 5000, about: 'Lines of process output kept per app' },
  bootTime: { unit: 'duration', value: 90, about: 'Time for a machine to start' },
  image: {
    unit: 'bytes',
    value: 8e9,
    about: 'Size of an imported image, checked both before and after it is unpacked',
  },
} as const satisfies Record<string, Limit>;

const ACCOUNT_LIMITS = {
  names: {
    unit: 'count',
    value: 200,
    about: 'Names of sites, apps and machines per account, including removed names that are still reserved',
  },
  nameHold: { unit: 'duration', value: 30 * DAY, about: 'How long a removed name stays reserved for its last owner' },
  keys: { unit: 'count', value: 20, about: 'SSH keys per account' },
  tokens: { unit: 'count', value: 100, about: 'Tokens per account' },
} as const satisfies Record<string, Limit>;

const SHARING_LIMITS = {
  members: { unit: 'count', value: 200, about: 'Accounts that one site, app or machine is shared with' },
  links: { unit: 'count', value: 100, about: 'Share links per site, app or machine' },
  sessions: {
    unit: 'count',
    value: 50,
    about: 'Signed-in browsers per account. One more sign-in signs out the oldest',
  },
  sessionTime: {
    unit: 'duration',
    value: 30 * DAY,
    about: 'How long a browser stays signed in, or keeps access to a password-protected site',
  },
  loginTime: { unit: 'duration', value: 600, about: 'How long a sign-in link or code is valid' },
  loginCodes: { unit: 'count', value: 60, about: 'Sign-in codes that one IP address can request in 10 minutes' },
  guesses: { unit: 'count', value: 10, about: 'Wrong passwords that one IP address can try on one site in 10 minutes' },
} as const satisfies Record<string, Limit>;

const DOMAIN_LIMITS = {
  domains: { unit: 'count', value: 100, about: 'Custom domains per account, verified or not' },
  orders: {
    unit: 'count',
    value: 100,
    about: 'Certificate orders per account in 3 hours. A renewal counts only when it is retried after a failure',
  },
  subdomainCertificates: {
    unit: 'count',
    value: 15,
    about: "New certificates per account in a week, for names under the server's domain. Administrators are exempt",
  },
} as const satisfies Record<string, Limit>;

const LLM_LIMITS = {
  llmRequest: { unit: 'bytes', value: 32e6, about: 'Size of one request to the LLM proxy' },
  llmCalls: { unit: 'count', value: 2000, about: 'Concurrent LLM calls per account' },
  llmWait: {
    unit: 'duration',
    value: 30,
    about: "How long an LLM call waits for credit, when the account's other calls have reserved it",
  },
  llmTime: { unit: 'duration', value: 3600, about: 'Time for one LLM call' },
} as const satisfies Record<string, Limit>;

const API_LIMITS = {
  apiCalls: { unit: 'count', value: 1200, about: 'API and MCP calls per account in a minute' },
  apiAtOnce: {
    unit: 'count',
    value: 32,
    about: 'Concurrent API and MCP calls per account, or per IP address for callers without an account',
  },
  apiWait: {
    unit: 'duration',
    value: 60,
    about:
      'How long the API waits for a write to finish. It then answers 202, and the write continues in the background',
  },
  apiTime: { unit: 'duration', value: 3600, about: 'Time for one API or MCP call' },
  apiAnswers: {
    unit: 'bytes',
    value: 64e6,
    about:
      'Space per account for saved results of API writes, which clients poll for or get on a retry. The oldest are dropped',
  },
} as const satisfies Record<string, Limit>;

const WEBHOOK_LIMITS = {
  webhooks: { unit: 'count', value: 10, about: 'Webhooks per account' },
  webhookTime: { unit: 'duration', value: 15, about: "Time for a webhook's receiver to answer" },
  webhookQueue: {
    unit: 'count',
    value: 1000,
    about: 'Deliveries waiting to be sent per webhook. One more drops the oldest',
  },
  webhookLog: { unit: 'count', value: 200, about: "Finished deliveries kept in each webhook's history" },
} as const satisfies Record<string, Limit>;

const SSH_LIMITS = {
  command: { unit: 'bytes', value: 32_000, about: 'Length of one command, with its arguments' },
  sshConnections: { unit: 'count', value: 2000, about: 'Open SSH connections on the server' },
  sshLogins: { unit: 'count', value: 64, about: 'SSH connections per IP address that have not authenticated yet' },
  sshLoginTime: { unit: 'duration', value: 60, about: 'Time for an SSH connection to authenticate' },
  sshAttempts: {
    unit: 'count',
    value: 40,
    about: 'Authentication attempts per SSH connection. Each key that the client offers uses one or two',
  },
  sshFailures: {
    unit: 'count',
    value: 100,
    about: 'SSH connections that fail to authenticate, per IP address in 10 minutes',
  },
  sshChannels: { unit: 'count', value: 128, about: 'Concurrent commands, shells and pushes on one SSH connection' },
  sshForwards: {
    unit: 'count',
    value: 256,
    about: 'Open connections through forwarded ports (`ssh -L`) on one SSH connection',
  },
  sshSessions: {
    unit: 'count',
    value: 64,
    about: 'Concurrent commands, shells and pushes per SSH key, across all of its connections',
  },
  sshKeepalive: {
    unit: 'duration',
    value: 15,
    about: 'Idle time before an SSH client is sent a keepalive. A client that misses 8 is disconnected',
  },
} as const satisfies Record<string, Limit>;

const HTTP_LIMITS = {
  httpConnections: { unit: 'count', value: 20_000, about: 'Open HTTP and HTTPS connections on the server' },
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
    about: 'Minimum progress of an upload or download in each measuring period. A slower client is cut off',
  },
  httpSlowTime: {
    unit: 'duration',
    value: 120,
    about: "Length of the period over which a client's upload or download speed is measured",
  },
  httpIdle: { unit: 'duration', value: 120, about: 'Idle time before an HTTP connection is closed' },
  proxyIdle: {
    unit: 'duration',
    value: 3600,
    about: 'Idle time before a response or WebSocket from an app or machine is closed',
  },
} as const satisfies Record<string, Limit>;

const HOST_LIMITS = {
  diskReserve: {
    unit: 'bytes',
    value: 500e6,
    about: 'The disk reserve: free space below which pushes, uploads and new machines are refused',
  },
  cache: { unit: 'bytes', value: 64e6, about: 'Size of the in-memory cache of served files' },
} as const satisfies Record<string, Limit>;

/** Every limit that an operator can change, with the environment variable `BERTH_LIMIT_…` or the flag `--limit-…`. */
export const LIMITS = {
  ...PUBLISHING_LIMITS,
  ...STATIC_SITE_LIMITS,
  ...SITE_SERVICE_LIMITS,
  ...ANONYMOUS_LIMITS,
  ...DEPLOY_LIMITS,
  ...APP_LIMITS,
  ...ACCOUNT_LIMITS,
  ...SHARING_LIMITS,
  ...DOMAIN_LIMITS,
  ...LLM_LIMITS,
  ...API_LIMITS,
  ...WEBHOOK_LIMITS,
  ...SSH_LIMITS,
  ...HTTP_LIMITS,
  ...HOST_LIMITS,
};

/** The same limits by topic, for the manual. A new section belongs both here and in `LIMITS`. */
export const LIMIT_SECTIONS: { title: string; limits: Record<string, Limit> }[] = [
  { title: 'Pushes and uploads', limits: PUBLISHING_LIMITS },
  { title: 'Static sites and viewers', limits: STATIC_SITE_LIMITS },
  { title: 'Site services', limits: SITE_SERVICE_LIMITS },
  { title: 'Sites without an account', limits: ANONYMOUS_LIMITS },
  { title: 'Builds and deploys', limits: DEPLOY_LIMITS },
  { title: 'Apps and machines', limits: APP_LIMITS },
  { title: 'Accounts and names', limits: ACCOUNT_LIMITS },
  { title: 'Sharing and signing in', limits: SHARING_LIMITS },
  { title: 'Domains and certificates', limits: DOMAIN_LIMITS },
  { title: 'The LLM proxy', limits: LLM_LIMITS },
  { title: 'The API and MCP', limits: API_LIMITS },
  { title: 'Webhooks', limits: WEBHOOK_LIMITS },
  { title: 'SSH', limits: SSH_LIMITS },
  { title: 'HTTP and TLS', limits: HTTP_LIMITS },
  { title: 'Disk and memory', limits: HOST_LIMITS },
];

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
