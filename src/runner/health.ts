import { type IncomingMessage, request } from 'node:http';
import type { Socket } from 'node:net';
import { deadline, unlessAborted } from '../lib/signals.js';
import { collect } from '../lib/streams.js';
import { isBerthsPort } from '../machines/drivers/driver.js';
import type { Guest } from '../machines/guest/guest.js';

const ANSWER_TIMEOUT_MS = 30_000;
const LISTING_TIMEOUT_MS = 5000;

export interface HealthCheck {
  port: number;
  host: string;
  /** With none, the top page is asked for, and any answer short of a server error will do. */
  path: string | null;
}

/** An HTTP status, or why there was none. */
export type Finding = number | 'closed' | 'silent';

export function isHealthy(finding: Finding, { path }: HealthCheck): boolean {
  return typeof finding === 'number' && finding < (path === null ? 500 : 400);
}

/** Asks once, as a visitor's request would arrive. It never rejects. */
export async function probe(guest: Guest, { port, host, path }: HealthCheck, signal: AbortSignal): Promise<Finding> {
  const socket = await guest.dial(port).catch(() => undefined);
  if (!socket) return 'closed';
  const headers = { host, 'x-forwarded-proto': 'https', 'user-agent': 'berth-health-check', connection: 'close' };
  const answered = new Promise<IncomingMessage>((resolve, reject) =>
    request({ path: path ?? '/', headers, createConnection: () => socket as Socket }, resolve)
      .on('error', reject)
      .end(),
  );
  try {
    const answer = await unlessAborted(answered, deadline(ANSWER_TIMEOUT_MS, signal));
    // Hanging up on a server in mid-answer fills its log with broken pipes.
    answer.on('error', () => {}).resume();
    setTimeout(() => socket.destroy(), 1000).unref();
    return answer.statusCode ?? 'silent';
  } catch {
    socket.destroy();
    return 'silent';
  }
}

async function listeningPorts(guest: Guest): Promise<number[]> {
  const process = await guest.start({ command: 'ss -Hltn' });
  const listing = collect(process.stdout, 10_000);
  process.stderr.resume();
  await process.wait(deadline(LISTING_TIMEOUT_MS));
  const ports = [...listing().matchAll(/:(\d{1,5}) /g)].map(([, port]) => Number(port));
  return [...new Set(ports)].filter((port) => !isBerthsPort(port));
}

/** What is wrong with a web process, as the end of a sentence that starts with its name, and what to do about it. */
export async function explain(
  guest: Guest,
  check: HealthCheck,
  finding: Finding,
): Promise<{ state: string; fix: string; certain?: true }> {
  const path = check.path ?? '/';
  if (typeof finding === 'number')
    return {
      state: `answers GET ${path} with ${finding}`,
      fix: 'Mend that, or name another path as "health" in berth.json.',
    };
  if (finding === 'silent')
    return { state: `gives no HTTP answer to GET ${path}`, fix: 'Serve plain HTTP: Berth adds the TLS.' };
  const [other] = (await listeningPorts(guest).catch(() => [])).filter((port) => port !== check.port);
  const fix = `Listen on the port in the variable PORT, at localhost or 0.0.0.0.`;
  if (other === undefined) return { state: `does not listen on port ${check.port}`, fix };
  return {
    certain: true,
    state: `listens on port ${other}, not ${check.port}`,
    fix: `${fix} Or give the app PORT=${other}, with 'env set'.`,
  };
}
