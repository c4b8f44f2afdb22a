import { type IncomingMessage, request } from 'node:http';
import type { Socket } from 'node:net';
import { isReservedGuestPort } from '../../config/guest-ports.js';
import { timeoutSignal, unlessAborted } from '../../lib/async/abort-signals.js';
import { collectText } from '../../lib/async/streams.js';
import type { Guest } from '../../machines/index.js';

const RESPONSE_TIMEOUT_MS = 30_000;
const LISTING_TIMEOUT_MS = 5000;

export interface HealthCheck {
  port: number;
  host: string;
  /** The path to request. If null, / is requested, and any status below 500 passes. */
  path: string | null;
}

/**
 * The result of a probe: an HTTP status, 'closed' if the port refused the connection, or 'silent' if no HTTP response
 * came.
 */
export type ProbeResult = number | 'closed' | 'silent';

export function isHealthy(result: ProbeResult, { path }: HealthCheck): boolean {
  return typeof result === 'number' && result < (path === null ? 500 : 400);
}

/** Sends one health check request, in the way that a visitor's request would arrive. Never rejects. */
export async function probeHealth(
  guest: Guest,
  { port, host, path }: HealthCheck,
  signal: AbortSignal,
): Promise<ProbeResult> {
  const socket = await guest.dial(port).catch(() => undefined);
  if (!socket) return 'closed';
  const headers = { host, 'x-forwarded-proto': 'https', 'user-agent': 'berth-health-check', connection: 'close' };
  const pendingResponse = new Promise<IncomingMessage>((resolve, reject) =>
    request({ path: path ?? '/', headers, createConnection: () => socket as Socket }, resolve)
      .on('error', reject)
      .end(),
  );
  try {
    const response = await unlessAborted(pendingResponse, timeoutSignal(RESPONSE_TIMEOUT_MS, signal));
    // Read the body and close the socket a second later. Closing in the middle of the response would fill the app's log
    // with broken pipe errors.
    response.on('error', () => {}).resume();
    setTimeout(() => socket.destroy(), 1000).unref();
    return response.statusCode ?? 'silent';
  } catch {
    socket.destroy();
    return 'silent';
  }
}

async function listeningPorts(guest: Guest): Promise<number[]> {
  const process = await guest.start({ command: 'ss -Hltn' });
  const listing = collectText(process.stdout, 10_000);
  process.stderr.resume();
  await process.wait(timeoutSignal(LISTING_TIMEOUT_MS));
  const ports = [...listing().matchAll(/:(\d{1,5}) /g)].map(([, port]) => Number(port));
  return [...new Set(ports)].filter((port) => !isReservedGuestPort(port));
}

/**
 * Diagnoses a failed health check. `state` describes the problem, worded to follow the process's name, as in 'does not
 * listen on port 8080'. `fix` says what to do. `certain` is set if the cause is clearly not just a slow start.
 */
export async function diagnoseHealthFailure(
  guest: Guest,
  check: HealthCheck,
  result: ProbeResult,
): Promise<{ state: string; fix: string; certain?: true }> {
  const path = check.path ?? '/';
  if (typeof result === 'number')
    return {
      state: `answers GET ${path} with ${result}`,
      fix: 'Fix the error, or name another path as "health" in berth.json.',
    };
  if (result === 'silent')
    return { state: `gives no HTTP answer to GET ${path}`, fix: 'Serve plain HTTP: Berth adds the TLS.' };
  const [otherPort] = (await listeningPorts(guest).catch(() => [])).filter((port) => port !== check.port);
  const fix = `Listen on the port in the environment variable PORT, at localhost or 0.0.0.0.`;
  if (otherPort === undefined) return { state: `does not listen on port ${check.port}`, fix };
  return {
    certain: true,
    state: `listens on port ${otherPort}, not ${check.port}`,
    fix: `${fix} Or give the app PORT=${otherPort}, with 'env set'.`,
  };
}
