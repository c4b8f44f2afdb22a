import type { Logger } from 'pino';
import { createAddresses } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import { watchAdminKeys } from '../core/accounts/admin-keys.js';
import { loadHostKey } from '../interfaces/ssh/host-key.js';
import { createCleanupStack } from '../lib/async/cleanup-stack.js';
import { loadSecret, readRunningServerInfo } from '../storage/data-folder/data-folder.js';
import { createVault } from '../storage/db/vault.js';
import { connectToServerDatabase } from './database.js';
import { recover } from './recover.js';
import { formatDnsRecords } from './service/dns-records.js';
import { SERVICE_NAME, SETTINGS_FILE } from './service/paths.js';

interface ServerInfo {
  fingerprint: string;
  hasAdministrator: boolean;
}

const print = (...lines: string[]): void => void process.stdout.write(`${lines.join('\n')}\n`);

async function readServerInfo(config: Config, log: Logger): Promise<ServerInfo> {
  const { data, secret, adminKeys } = config;
  const cleanup = createCleanupStack(log);
  try {
    const { db } = await connectToServerDatabase(config, log, cleanup);
    const adminKeyFile = await watchAdminKeys({ path: adminKeys, log: log.child({}, { level: 'warn' }) });
    cleanup.add(adminKeyFile.close);

    const admins = db.selectFrom('accounts').select('id').where('admin', '=', true).where('locked_at', 'is', null);
    const { fingerprint } = await loadHostKey(createVault({ db, secret: await loadSecret(data, secret) }));
    return {
      fingerprint,
      hasAdministrator: adminKeyFile.fingerprints().size > 0 || !!(await admins.executeTakeFirst()),
    };
  } finally {
    await cleanup.closeAll();
  }
}

/**
 * Prints the next steps after the service has started. This replaces the server's banner, which the systemd unit
 * discards.
 */
export async function printWelcome({ config, log }: { config: Config; log: Logger }): Promise<void> {
  const { fingerprint, hasAdministrator } = await readServerInfo(config, log);
  const addresses = createAddresses((await readRunningServerInfo(config.data)) ?? config);
  const { https, ssh } = addresses.ports;
  // Behind a proxy, Berth's own HTTP port is for that proxy alone.
  const http = config.tls.source === 'proxy' ? 80 : addresses.ports.http;
  const dns = config.tls.dnsPort ? `, and TCP and UDP port ${config.tls.dnsPort}` : '';
  print(
    '',
    `Berth is running at ${addresses.url()}`,
    `  Settings  ${SETTINGS_FILE}`,
    `  Data      ${config.data}`,
    `  Log       journalctl -u ${SERVICE_NAME}`,
    `  Host key  ${fingerprint}`,
    '',
    'It needs these DNS records:',
    ...formatDnsRecords(config),
    '',
    `In any firewall, the provider's too, open TCP ports ${http}, ${https} and ${ssh}${dns}.`,
    '',
  );
  if (!hasAdministrator) {
    print('There is no administrator yet.');
    await recover({ config, log }, undefined);
    print('');
  }
  print(
    'To publish a site, from a repository on your own computer:',
    `  git push ${addresses.remote('hello')} HEAD`,
    `It is then at ${addresses.url('hello')}`,
  );
}
