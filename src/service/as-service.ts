import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { realpath } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { exists } from '../lib/files.js';
import { isRoot, type SystemUser } from '../lib/system-user.js';
import { findAccount } from './account.js';
import { HOME, NAME, PROGRAM, SERVICE_PATH, SETTINGS_FILE } from './layout.js';
import { readSettings, type Settings } from './settings-file.js';

/** The caller's environment variables that are passed on, so that the base image build reaches the same mirrors. */
const PASSED_ON = /^((https?|no)_proxy|npm_config_registry|NODE_EXTRA_CA_CERTS)$/i;
const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

export interface Service {
  user: SystemUser;
  settings: Settings;
}

/** Returns the `setpriv` arguments that switch to a user and its groups. */
export function asAccount({ uid, gid }: SystemUser): string[] {
  return [`--reuid=${uid}`, `--regid=${gid}`, '--init-groups'];
}

/**
 * Returns the installed service, if there is one, the caller is root, and `data` does not name a different data folder.
 */
export async function serviceFor(data: string | undefined): Promise<Service | undefined> {
  if (!isRoot() || !(await exists(SETTINGS_FILE))) return undefined;
  const settings = await readSettings();
  const real = (path: string): Promise<string> => realpath(path).catch(() => resolve(path));
  const own = settings.BERTH_DATA || join(HOME, '.local/share/berth');
  if (data && (await real(data)) !== (await real(own))) return undefined;
  const user = await findAccount();
  return user && { user, settings };
}

/** Runs a `berth` command as the service's user and with its settings, and resolves to the exit status. */
export async function runAsService(
  { user, settings }: Service,
  args: string[],
  { stdin, stdout }: { stdin?: number; stdout?: number } = {},
): Promise<number> {
  const passed = Object.entries(process.env).filter(([name]) => PASSED_ON.test(name));
  // Use the same umask as the unit. Files in the cache must be readable by machines' subordinate ids.
  process.umask(0o022);
  const child = spawn('setpriv', [...asAccount(user), '--pdeathsig=TERM', ...PROGRAM, ...args], {
    cwd: '/',
    env: { PATH: SERVICE_PATH, HOME, USER: NAME, LOGNAME: NAME, ...Object.fromEntries(passed), ...settings },
    // A separate session stops the child from injecting input into root's terminal. It also means that Ctrl-C has to be
    // forwarded.
    detached: true,
    stdio: [stdin ?? 'ignore', stdout ?? 'inherit', 'inherit'],
  });
  const pass = (signal: NodeJS.Signals): void => void child.kill(signal);
  for (const signal of SIGNALS) process.on(signal, pass);
  try {
    const [status] = (await once(child, 'exit')) as [number | null];
    return status ?? 1;
  } finally {
    for (const signal of SIGNALS) process.off(signal, pass);
  }
}
