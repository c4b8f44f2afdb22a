import { get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../../config/config.js';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { runTool } from '../../lib/process/child-process.js';
import { printable } from '../../lib/text/strings.js';
import { readRunningServerInfo } from '../../storage/data-folder/data-folder.js';
import { SERVICE_NAME, SETTINGS_FILE } from './paths.js';

/**
 * How long the service has to pass its health check. It allows for migrations, and for Postgres to recover from a
 * crash.
 */
const START_TIMEOUT_MS = 300_000;
const POLL_MS = 200;
const LOOPBACK: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '127.0.0.1' };

const systemctl = (...args: string[]): Promise<string> => runTool('systemctl', args);
const mainPid = async (): Promise<number> => Number(await systemctl('show', '--value', '-p', 'MainPID', SERVICE_NAME));

function isHealthy(host: string, port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const target = { host: LOOPBACK[host] ?? host, port, path: '/healthz', agent: false };
    get({ ...target, signal: AbortSignal.timeout(5000) }, (response) => {
      resolve(response.resume().statusCode === 200);
    }).on('error', () => resolve(false));
  });
}

async function startError(message: string, since: number): Promise<BerthError> {
  await runTool('journalctl', ['--sync']).catch(() => {});
  const options = [
    '--unit',
    SERVICE_NAME,
    `--since=@${(since / 1000).toFixed(3)}`,
    '--lines=15',
    '--output=cat',
    '--quiet',
  ];
  const log = await runTool('journalctl', options).catch(() => '');
  return new BerthError({
    code: 'service_failed',
    message,
    details: log.split('\n').flatMap((line) => (line ? [`  ${printable(line)}`] : [])),
    fix: `Fix that, with a flag or in ${SETTINGS_FILE}, and run this again. The whole log: journalctl -u ${SERVICE_NAME}`,
  });
}

/** Enables and restarts the service, and waits until it passes its health check. */
export async function restartService({ data, host }: Config): Promise<void> {
  await systemctl('daemon-reload');
  await systemctl('enable', SERVICE_NAME);
  // Clear recent failures, because systemd refuses to start a unit that has been started too often in a short time. The
  // command fails harmlessly for a unit that has never run.
  await systemctl('reset-failed', SERVICE_NAME).catch(() => {});
  const since = Date.now();
  await systemctl('restart', SERVICE_NAME).catch(async (error: unknown) => {
    throw await startError(`The service did not start: ${errorMessage(error)}`, since);
  });

  const pid = await mainPid();
  while (Date.now() < since + START_TIMEOUT_MS) {
    if (pid === 0 || (await mainPid()) !== pid) throw await startError('The service stopped as it started:', since);
    const serverState = await readRunningServerInfo(data);
    if (serverState?.pid === pid && (await isHealthy(host, serverState.ports.http))) return;
    await sleep(POLL_MS);
  }
  throw await startError(`The service has not answered in ${START_TIMEOUT_MS / 60_000} minutes:`, since);
}
