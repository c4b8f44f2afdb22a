import { get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Config } from '../lib/config.js';
import { readServerNote } from '../lib/data-folder.js';
import { BerthError, errorMessage } from '../lib/errors.js';
import { runTool } from '../lib/process.js';
import { printable } from '../lib/text.js';
import { NAME, SETTINGS_FILE } from './layout.js';

/** Long enough for migrations, and for Postgres to recover. */
const WAIT_MS = 300_000;
const POLL_MS = 200;
const LOOPBACK: Record<string, string> = { '0.0.0.0': '127.0.0.1', '::': '127.0.0.1' };

const systemctl = (...args: string[]): Promise<string> => runTool('systemctl', args);
const mainProcess = async (): Promise<number> => Number(await systemctl('show', '--value', '-p', 'MainPID', NAME));

function healthy(host: string, port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const target = { host: LOOPBACK[host] ?? host, port, path: '/healthz', agent: false };
    get({ ...target, signal: AbortSignal.timeout(5000) }, (response) => {
      resolve(response.resume().statusCode === 200);
    }).on('error', () => resolve(false));
  });
}

async function failure(message: string, since: number): Promise<BerthError> {
  await runTool('journalctl', ['--sync']).catch(() => {});
  const options = ['--unit', NAME, `--since=@${(since / 1000).toFixed(3)}`, '--lines=15', '--output=cat', '--quiet'];
  const log = await runTool('journalctl', options).catch(() => '');
  return new BerthError({
    code: 'service_failed',
    message,
    details: log.split('\n').flatMap((line) => (line ? [`  ${printable(line)}`] : [])),
    fix: `Fix that, with a flag or in ${SETTINGS_FILE}, and run this again. The whole log: journalctl -u ${NAME}`,
  });
}

/** Enables and restarts the service, and waits until it passes its health check. */
export async function restartService({ data, host }: Config): Promise<void> {
  await systemctl('daemon-reload');
  await systemctl('enable', NAME);
  // Clear recent failures, which would count towards the start limit. This fails harmlessly for a unit that has never
  // run.
  await systemctl('reset-failed', NAME).catch(() => {});
  const since = Date.now();
  await systemctl('restart', NAME).catch(async (error: unknown) => {
    throw await failure(`The service did not start: ${errorMessage(error)}`, since);
  });

  const pid = await mainProcess();
  while (Date.now() < since + WAIT_MS) {
    if (pid === 0 || (await mainProcess()) !== pid) throw await failure('The service stopped as it started:', since);
    const note = await readServerNote(data);
    if (note?.pid === pid && (await healthy(host, note.ports.http))) return;
    await sleep(POLL_MS);
  }
  throw await failure(`The service has not answered in ${WAIT_MS / 60_000} minutes:`, since);
}
