import type { Logger } from 'pino';
import { quote } from 'shlex';
import type { Config } from '../config/config.js';
import { keepNextTickFast } from '../lib/async/next-tick-workaround.js';
import { type RunningServer, startServer } from '../server/server.js';

function formatBanner(
  { addresses, caFile, adminCode, hostKeyFingerprint }: RunningServer,
  { data, signup }: Config,
): string {
  const becomeAdmin = [
    `There is no administrator yet. To become one${signup === 'invite' ? ', which you must do first' : ''} (the code works once, for a day):`,
    `  ${addresses.ssh('join')}${adminCode}`,
    '',
  ];
  return [
    '',
    `Berth is ready at ${addresses.url()}`,
    `  Data      ${data}`,
    `  Host key  ${hostKeyFingerprint}`,
    `  Sign-up   ${signup === 'open' ? 'open: any SSH key gets an account' : 'by invitation'}`,
    '',
    ...(adminCode ? becomeAdmin : []),
    'To publish a site, from another terminal (with no SSH key, first run ssh-keygen -t ed25519):',
    '  git init hello && cd hello',
    "  echo '<h1>Hello</h1>' > index.html && git add . && git commit -m Hello",
    `  git push ${addresses.remote('hello')} HEAD`,
    `  curl ${caFile ? `--cacert ${quote(caFile)} ` : ''}${addresses.url('hello')}`,
    '',
    `For a machine: ${addresses.ssh()}new`,
    `For everything else: ${addresses.ssh().trim()}`,
    '',
  ].join('\n');
}

/**
 * Runs the server until SIGTERM, SIGINT or SIGHUP. If the server loses its role among several servers, it is stopped
 * and started again in the same process.
 */
export async function serve({ config, log }: { config: Config; log: Logger }): Promise<void> {
  // Use `on` instead of `once`. Under npm, one Ctrl-C arrives twice, and without a listener the second signal would
  // kill the process during its shutdown.
  const stopSignal = new Promise<string>((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => resolve(signal));
  });
  // Keep serving even if the process that reads our output goes away.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {});
  process.on('unhandledRejection', (error) => log.error({ err: error }, 'a background task failed'));

  keepNextTickFast();
  for (let signal: string | undefined; !signal; ) {
    const server = await startServer(config, log);
    // The banner can contain the code for becoming an administrator, so it goes to stdout, which keeps it out of the
    // log on stderr.
    process.stdout.write(`${formatBanner(server, config)}\n`);
    signal = await Promise.race([stopSignal, server.roleLost.then(() => undefined)]);
    log.info({ signal }, signal ? 'stopping' : 'starting afresh');
    await server.stop();
  }
}
