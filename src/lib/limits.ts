import { formatBytes, formatDuration } from './units.js';

interface Limit {
  unit: 'bytes' | 'count' | 'duration';
  /** Durations are in seconds. */
  value: number;
  about: string;
}

const DAY = 86_400;

/** Every limit that an operator can change. Each is the variable `BERTH_LIMIT_…` and the flag `--limit-…`. */
export const LIMITS = {
  push: { unit: 'bytes', value: 2e9, about: 'One push or upload' },
  json: { unit: 'bytes', value: 32e6, about: 'Files that are sent as JSON, or over MCP' },
  uploadTime: { unit: 'duration', value: DAY, about: 'How long contents that are sent ahead wait for their publish' },
  files: { unit: 'count', value: 100_000, about: 'Files in a commit or an archive, and likewise folders' },
  site: { unit: 'bytes', value: 4e9, about: "A release's files together, and an archive once unpacked" },
  depth: { unit: 'count', value: 64, about: 'Folders inside folders' },
  repository: { unit: 'bytes', value: 10e9, about: "One site's git history" },
  refs: { unit: 'count', value: 10_000, about: 'Branches and tags changed by one push' },
  rules: { unit: 'count', value: 10_000, about: 'Rules in `_redirects`, and likewise in `_headers`' },
  rulesFile: { unit: 'bytes', value: 2e6, about: 'Size of `_redirects`, and likewise of `_headers`' },
  names: { unit: 'count', value: 200, about: 'Names of one account, held ones included' },
  nameHold: { unit: 'duration', value: 30 * DAY, about: 'How long a removed name is kept for its last owner' },
  keys: { unit: 'count', value: 20, about: 'Keys of one account, and likewise its unused join codes' },
  tokens: { unit: 'count', value: 100, about: 'Tokens of one account' },
  members: { unit: 'count', value: 200, about: 'Accounts that one site, app or machine is shared with' },
  links: { unit: 'count', value: 100, about: 'Share links of one site, app or machine' },
  domains: { unit: 'count', value: 100, about: 'Custom domains of one account, proved or not' },
  orders: {
    unit: 'count',
    value: 100,
    about: 'Certificates ordered for one account in 3 hours, not counting first tries at renewal',
  },
  subdomainCertificates: {
    unit: 'count',
    value: 15,
    about: 'New ones for subdomains that one account gets in a week, unless it is an administrator',
  },
  sessions: { unit: 'count', value: 50, about: 'Browsers signed in to one account; the oldest makes way' },
  sessionTime: {
    unit: 'duration',
    value: 30 * DAY,
    about: 'How long a browser stays signed in, or keeps a password site open',
  },
  loginTime: { unit: 'duration', value: 600, about: 'How long a sign-in link or code works' },
  loginCodes: { unit: 'count', value: 60, about: 'Sign-in codes that one address is shown in 10 minutes' },
  guesses: {
    unit: 'count',
    value: 10,
    about:
      'Wrong passwords for one site from one address in 10 minutes; 4 times that for all sites, and 20 times from all addresses',
  },
  image: { unit: 'bytes', value: 8e9, about: 'An imported image, both as sent and unpacked' },
  bootTime: { unit: 'duration', value: 90, about: 'Time for a machine to start' },
  deployQueue: { unit: 'count', value: 50, about: 'Deploys of one app that run or wait' },
  builds: { unit: 'count', value: 4, about: 'Builds that run at once; one account can have half of them' },
  buildQueue: { unit: 'count', value: 20, about: 'Builds of one account that run or wait' },
  webCopies: { unit: 'count', value: 20, about: "Machines that run one app's `web`" },
  buildTime: { unit: 'duration', value: 900, about: 'Time for a build, and likewise for a `release` process' },
  buildMemory: {
    unit: 'bytes',
    value: 4e9,
    about: "Memory of a build, which never gets more than a third of the host's",
  },
  buildDisk: { unit: 'bytes', value: 10e9, about: 'Disk of a build, its cache included' },
  buildLog: { unit: 'bytes', value: 1e6, about: "A build's output that is shown and kept, apart from its last lines" },
  startTime: { unit: 'duration', value: 60, about: 'Time for a `web` process to become healthy' },
  drainTime: {
    unit: 'duration',
    value: 120,
    about: 'How long requests and WebSockets can go on in a replaced release',
  },
  stopTime: { unit: 'duration', value: 20, about: 'Time between SIGTERM and SIGKILL for a process' },
  holdTime: {
    unit: 'duration',
    value: 120,
    about: 'How long a request waits for an app to wake, restart or hand over',
  },
  held: { unit: 'count', value: 2000, about: 'Requests that wait like that for one app' },
  releases: { unit: 'count', value: 10, about: 'Working releases kept for one app, besides the live one' },
  previews: { unit: 'count', value: 10, about: 'Previews of one app' },
  logLines: { unit: 'count', value: 5000, about: "Lines kept of what one app's processes print" },
  llmRequest: {
    unit: 'bytes',
    value: 32e6,
    about: "One request to the LLM proxy; an account's requests and whole answers under way can come to 8 times that",
  },
  llmCalls: { unit: 'count', value: 2000, about: 'LLM calls that one account has under way' },
  llmWait: { unit: 'duration', value: 30, about: 'How long an LLM call waits for money that other calls hold' },
  llmTime: { unit: 'duration', value: 3600, about: 'Time for one LLM call' },
  anonymousSite: { unit: 'bytes', value: 10e6, about: 'A site with no account; its history can be 5 times that' },
  anonymousFiles: { unit: 'count', value: 1000, about: 'Its files' },
  anonymousTime: {
    unit: 'duration',
    value: DAY,
    about: 'How long it is served; it then answers 410 for as long again',
  },
  anonymousDaily: { unit: 'count', value: 20, about: 'Such sites from one address in a day' },
  anonymousSites: { unit: 'count', value: 1000, about: 'Such sites on the server' },
  apiCalls: {
    unit: 'count',
    value: 1200,
    about: 'API and MCP calls of one account in a minute; an address with none gets a tenth',
  },
  apiAtOnce: { unit: 'count', value: 32, about: 'Those that one account or address has under way' },
  apiWait: { unit: 'duration', value: 60, about: 'How long a write takes before it answers 202' },
  apiTime: { unit: 'duration', value: 3600, about: 'Time for one such call' },
  apiAnswers: {
    unit: 'bytes',
    value: 64e6,
    about: "Answers kept for one account's polls and repeats; the oldest make way",
  },
  webhooks: { unit: 'count', value: 10, about: 'Webhooks of one account' },
  webhookTime: { unit: 'duration', value: 15, about: "Time for a webhook's receiver to answer" },
  webhookQueue: { unit: 'count', value: 1000, about: 'Deliveries that wait for one webhook; the oldest makes way' },
  webhookLog: { unit: 'count', value: 200, about: 'Ended deliveries kept for one webhook' },
  viewed: { unit: 'bytes', value: 1e6, about: 'The start of a text that a viewer shows' },
  viewTime: { unit: 'duration', value: 5, about: 'Time to lay that out, after which it is shown as plain text' },
  kvValue: { unit: 'bytes', value: 64_000, about: "One value in a site's store" },
  kvKeys: { unit: 'count', value: 10_000, about: 'Keys in that store' },
  kvBytes: { unit: 'bytes', value: 10e6, about: 'Its keys and values together' },
  routeRequest: { unit: 'bytes', value: 1e6, about: 'What a visitor sends through a proxy route' },
  routeAnswer: { unit: 'bytes', value: 100e6, about: 'What another server answers to that' },
  routeTime: { unit: 'duration', value: 300, about: 'Time for such a call to another server' },
  visitorCalls: { unit: 'count', value: 300, about: "Calls to one site's services from one address in a minute" },
  siteCalls: { unit: 'count', value: 6000, about: 'The same from all addresses' },
  siteAtOnce: { unit: 'count', value: 200, about: 'Those that one site has under way; one address can have a quarter' },
  command: { unit: 'bytes', value: 32_000, about: 'One command line' },
  sshConnections: {
    unit: 'count',
    value: 2000,
    about: 'Open SSH connections; at most a tenth of the limit on open files',
  },
  sshLogins: { unit: 'count', value: 64, about: 'SSH connections from one address that have not signed in yet' },
  sshLoginTime: { unit: 'duration', value: 60, about: 'Time to sign in over SSH' },
  sshAttempts: {
    unit: 'count',
    value: 40,
    about: 'Attempts in one sign-in; each key that is offered takes one or two',
  },
  sshFailures: {
    unit: 'count',
    value: 100,
    about: 'SSH connections from one address in 10 minutes that try to sign in and never do',
  },
  sshChannels: { unit: 'count', value: 128, about: 'Sessions open on one SSH connection' },
  sshForwards: { unit: 'count', value: 256, about: 'Forwarded connections open on one SSH connection' },
  sshSessions: { unit: 'count', value: 64, about: 'Commands, shells and pushes that one key runs at once' },
  sshKeepalive: {
    unit: 'duration',
    value: 15,
    about: 'Silence before an SSH client is probed; 8 missed probes drop it',
  },
  httpConnections: {
    unit: 'count',
    value: 20_000,
    about: 'Open HTTP and HTTPS connections; at most 40% of the limit on open files',
  },
  httpAddressConnections: { unit: 'count', value: 2500, about: 'Those from one address' },
  tlsHandshakes: { unit: 'count', value: 512, about: 'TLS handshakes that one address has under way' },
  // A handshake may wait for a certificate that is on its way.
  tlsHandshakeTime: { unit: 'duration', value: 15, about: 'Time for a TLS handshake' },
  httpHeaders: { unit: 'bytes', value: 16_384, about: "A request's URL and headers" },
  httpHeadersTime: { unit: 'duration', value: 30, about: 'Time to send those over HTTP/1' },
  httpStreams: { unit: 'count', value: 128, about: 'Requests under way on one HTTP/2 connection' },
  httpSlowBytes: {
    unit: 'bytes',
    value: 30_000,
    about: 'The least that a client must send of a body, or take of an answer, while the server waits for it',
  },
  httpSlowTime: { unit: 'duration', value: 120, about: 'The time that it has for that much' },
  httpIdle: { unit: 'duration', value: 120, about: 'Silence before an HTTP connection is closed' },
  proxyIdle: { unit: 'duration', value: 3600, about: "Silence before a machine's HTTP answer or WebSocket is closed" },
  diskReserve: { unit: 'bytes', value: 500e6, about: 'Free disk that pushes, uploads and new machines must leave' },
  cache: { unit: 'bytes', value: 64e6, about: 'File contents kept in memory for serving' },
} as const satisfies Record<string, Limit>;

export type Limits = Record<keyof typeof LIMITS, number>;

const ANONYMOUS_HISTORY = 5;

/** Someone with no account has much lower ones. */
export function limitsFor({ anonymous }: { anonymous?: boolean }, limits: Limits): Limits {
  if (!anonymous) return limits;
  const site = Math.min(limits.site, limits.anonymousSite);
  // Base64 and an archive's headers make a site larger on its way here.
  const sent = { push: Math.min(limits.push, 2 * site), json: Math.min(limits.json, 2 * site) };
  const kept = { files: Math.min(limits.files, limits.anonymousFiles), repository: ANONYMOUS_HISTORY * site };
  return { ...limits, ...sent, ...kept, site };
}

/** `rulesFile` → `BERTH_LIMIT_RULES_FILE` */
export function limitVariable(name: string): string {
  return `BERTH_LIMIT_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`;
}

export function formatLimit({ unit, value }: Pick<Limit, 'unit' | 'value'>): string {
  return unit === 'count' ? value.toLocaleString('en-US') : (unit === 'bytes' ? formatBytes : formatDuration)(value);
}
