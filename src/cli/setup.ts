import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline/promises';
import type { Config } from '../config/config.js';
import { BerthError } from '../lib/errors.js';
import { findProgram, SYSTEM_PATH, toolSucceeds, waitForSuccess } from '../lib/process/child-process.js';
import { isRoot } from '../lib/process/system-user.js';
import { checkHostRequirements, createImageStore, missingPackages } from '../machines/host-tools.js';
import { hasPostgres } from '../storage/db/embedded/find-postgres.js';

export interface SetupOptions {
  yes?: boolean;
  packages: boolean;
  image: boolean;
  rebuild?: boolean;
  service: boolean;
}

const progress = (line: string): void => console.error(line);

/**
 * A shell command that stops Debian's postgresql package from creating and starting a database of its own on port 5432.
 */
const NO_MAIN_CLUSTER =
  'echo create_main_cluster = false | install -D -m 644 /dev/stdin /etc/postgresql-common/createcluster.d/berth.conf';

/** Returns the shell command with which root installs these Debian packages. */
export function installCommand(packages: string[]): string {
  const install = `apt-get update && apt-get install -y --no-install-recommends ${packages.join(' ')}`;
  return packages.includes('postgresql') ? `${NO_MAIN_CLUSTER} && ${install}` : install;
}

/** Returns the missing Debian packages that the server needs in order to start. */
export async function missingServerPackages({ databaseUrl }: Pick<Config, 'databaseUrl'>): Promise<string[]> {
  return [
    ...((await findProgram('git')) ? [] : ['git']),
    ...(databaseUrl || (await hasPostgres()) ? [] : ['postgresql']),
  ];
}

async function confirmInstall(): Promise<boolean> {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await terminal.question('Install them? [Y/n] ').catch(() => 'no');
  terminal.close();
  return /^(y|yes|)$/i.test(answer.trim());
}

export async function installPackages(missing: string[], { yes }: Pick<SetupOptions, 'yes'>): Promise<void> {
  if (missing.length === 0) return;
  const manualInstallError = (message: string): BerthError =>
    new BerthError({
      code: 'not_set_up',
      message,
      fix: `As root, run this and then 'berth setup' again: ${installCommand(missing)}`,
    });

  progress(`Berth needs these Debian packages: ${missing.join(' ')}`);
  const canSudo = async (): Promise<boolean> =>
    !!(await findProgram('sudo')) && (process.stdin.isTTY || toolSucceeds('sudo', ['-n', 'true']));
  if (!isRoot() && !(await canSudo())) throw manualInstallError('Installing them needs root.');
  if (process.stdin.isTTY && !yes && !(await confirmInstall())) throw manualInstallError('Nothing was installed.');

  const script = installCommand(missing).replaceAll(
    'apt-get',
    'DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300',
  );
  const [tool = '', ...args] = [...(isRoot() ? [] : ['sudo']), 'sh', '-c', script];
  const apt = spawn(tool, args, {
    env: { ...process.env, PATH: SYSTEM_PATH },
    stdio: ['inherit', 'ignore', 'inherit'],
  });
  await waitForSuccess(apt).catch(() => Promise.reject(manualInstallError('They could not be installed.')));
}

/**
 * Runs `berth setup`, which prepares the host. It skips steps that are already done, and is safe to interrupt or run
 * concurrently.
 */
export async function runSetup(config: Config, { yes, packages, image, rebuild }: SetupOptions): Promise<void> {
  if (packages)
    await installPackages(
      [...(await missingServerPackages(config)), ...(await missingPackages(config.machines.runtime))],
      {
        yes,
      },
    );
  if (!image) return;
  await checkHostRequirements();

  const images = createImageStore(config);
  const interrupted = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => interrupted.abort());
  try {
    progress(
      `The base image ${(await images.base({ progress, rebuild, signal: interrupted.signal })).slice(0, 12)} is ready.`,
    );
  } catch (error) {
    if (!interrupted.signal.aborted) throw error;
    throw new BerthError({
      code: 'interrupted',
      message: 'The base image was not finished.',
      fix: 'To start over: berth setup',
    });
  } finally {
    await images.close();
  }
}
