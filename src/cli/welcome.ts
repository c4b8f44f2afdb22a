import type { Logger } from 'pino';
import { watchAdminKeys } from '../accounts/admin-keys.js';
import { openDatabase } from '../db/database.js';
import { attachPostgres } from '../db/embedded/postgres.js';
import { createVault } from '../db/vault.js';
import { createAddresses } from '../lib/addresses.js';
import { createClosers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { loadSecret, readServerNote } from '../lib/data-folder.js';
import { dnsRecords } from '../service/dns-records.js';
import { NAME, SETTINGS_FILE } from '../service/layout.js';
import { loadHostKey } from '../ssh/host-key.js';
import { recover } from './recover.js';

interface Standing {
  fingerprint: string;
  hasAdministrator: boolean;
}

const print = (...lines: string[]): void => void process.stdout.write(`${lines.join('\n')}\n`);

async function standing({ data, databaseUrl, secret, adminKeys }: Config, log: Logger): Promise<Standing> {
  const closers = createClosers(log);
  try {
    const postgres = databaseUrl ? undefined : await attachPostgres(data);
    if (postgres) closers.add(postgres.stop);
    const connection = postgres?.connection ?? { connectionString: databaseUrl };
    const { db, close } = await openDatabase({ connection, log });
    closers.add(close);
    const listed = await watchAdminKeys({ path: adminKeys, log: log.child({}, { level: 'warn' }) });
    closers.add(listed.close);

    const admins = db.selectFrom('accounts').select('id').where('admin', '=', true).where('locked_at', 'is', null);
    const { fingerprint } = await loadHostKey(createVault({ db, secret: await loadSecret(data, secret) }));
    return { fingerprint, hasAdministrator: listed.fingerprints().size > 0 || !!(await admins.executeTakeFirst()) };
  } finally {
    await closers.closeAll();
  }
}

/** What to do next with a service that has just started. It stands in for the banner, which the unit throws away. */
export async function welcome({ config, log }: { config: Config; log: Logger }): Promise<void> {
  const { fingerprint, hasAdministrator } = await standing(config, log);
  const addresses = createAddresses((await readServerNote(config.data)) ?? config);
  const { http, https, ssh } = addresses.ports;
  print(
    '',
    `Berth is running at ${addresses.url()}`,
    `  Settings  ${SETTINGS_FILE}`,
    `  Data      ${config.data}`,
    `  Log       journalctl -u ${NAME}`,
    `  Host key  ${fingerprint}`,
    '',
    'It needs these DNS records:',
    ...dnsRecords(config),
    '',
    `In any firewall, the provider's too, open TCP ports ${http}, ${https} and ${ssh}.`,
    '',
  );
  if (!hasAdministrator) {
    print('There is no administrator yet.');
    await recover({ config, log }, undefined);
    print('');
  }
  print(
    'To put a site up, from a repository on your own computer:',
    `  git push ${addresses.remote('hello')} HEAD`,
    `It is then at ${addresses.url('hello')}`,
  );
}
