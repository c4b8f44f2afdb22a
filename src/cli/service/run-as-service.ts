import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { realpath } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { exists } from '../../lib/fs/files.js';
import { isRoot, type SystemUser } from '../../lib/process/system-user.js';
import { SERVICE_COMMAND, SERVICE_HOME, SERVICE_NAME, SERVICE_PATH, SETTINGS_FILE } from './paths.js';
import { findServiceUser } from './service-user.js';
import { readSettings, type ServiceSettings } from './settings-file.js';

/** The caller's environment variables that are passed on, so that the base image build reaches the same mirrors. */
const FORWARDED_VARIABLES = /^((https?|no)_proxy|npm_config_registry|NODE_EXTRA_CA_CERTS)$/i;
const FORWARDED_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

export interface InstalledService {
  user: SystemUser;
  settings: ServiceSettings;
}

/** Returns the `setpriv` arguments that switch to a user and its groups. */
export function switchUserArgs({ uid, gid }: SystemUser): string[] {
  return [`--reuid=${uid}`, `--regid=${gid}`, '--init-groups'];
}

/**
 * Returns the installed service, if there is one, the caller is root, and `data` does not name a different data folder.
 */
export async function findInstalledService(data: string | undefined): Promise<InstalledService | undefined> {
  if (!isRoot() || !(await exists(SETTINGS_FILE))) return undefined;
  const settings = await readSettings();
  const real = (path: string): Promise<string> => realpath(path).catch(() => resolve(path));
  const serviceData = settings.BERTH_DATA || join(SERVICE_HOME, '.local/share/berth');
  if (data && (await real(data)) !== (await real(serviceData))) return undefined;
  const user = await findServiceUser();
  return user && { user, settings };
}

/** Runs a `berth` command as the service's user and with its settings, and resolves to the exit status. */
export async function runAsService(
  { user, settings }: InstalledService,
  args: string[],
  { stdin, stdout }: { stdin?: number; stdout?: number } = {},
): Promise<number> {
  const forwarded = Object.entries(process.env).filter(([name]) => FORWARDED_VARIABLES.test(name));
  // Use the same umask as the systemd unit. Machines run as subordinate user ids, which must be able to read the files
  // that the command writes to the cache.
  process.umask(0o022);
  const child = spawn('setpriv', [...switchUserArgs(user), '--pdeathsig=TERM', ...SERVICE_COMMAND, ...args], {
    cwd: '/',
    env: {
      PATH: SERVICE_PATH,
      HOME: SERVICE_HOME,
      USER: SERVICE_NAME,
      LOGNAME: SERVICE_NAME,
      ...Object.fromEntries(forwarded),
      ...settings,
    },
    // Run the child in a separate session, so that it cannot inject input into root's terminal. It then does not
    // receive Ctrl-C, so signals are forwarded below.
    detached: true,
    stdio: [stdin ?? 'ignore', stdout ?? 'inherit', 'inherit'],
  });
  const forwardSignal = (signal: NodeJS.Signals): void => void child.kill(signal);
  for (const signal of FORWARDED_SIGNALS) process.on(signal, forwardSignal);
  try {
    const [status] = (await once(child, 'exit')) as [number | null];
    return status ?? 1;
  } finally {
    for (const signal of FORWARDED_SIGNALS) process.off(signal, forwardSignal);
  }
}
