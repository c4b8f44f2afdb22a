import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline/promises';
import type { Config } from '../lib/config.js';
import { BerthError } from '../lib/errors.js';
import { finished, SYSTEM_PATH, succeeds } from '../lib/process.js';
import { isRoot } from '../lib/system-user.js';
import { checkHost, findProgram, missingPackages } from '../machines/host/requirements.js';
import { createImageStore } from '../machines/images/store.js';

export interface SetupOptions {
  yes?: boolean;
  packages: boolean;
  image: boolean;
  rebuild?: boolean;
  service: boolean;
}

const say = (line: string): void => console.error(line);

export function installCommand(packages: string[]): string {
  return `apt-get update && apt-get install -y --no-install-recommends ${packages.join(' ')}`;
}

async function agreed(): Promise<boolean> {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const answer = await terminal.question('Install them? [Y/n] ').catch(() => 'no');
  terminal.close();
  return /^(y|yes|)$/i.test(answer.trim());
}

export async function installPackages(missing: string[], { yes }: Pick<SetupOptions, 'yes'>): Promise<void> {
  if (missing.length === 0) return;
  const byHand = (message: string): BerthError =>
    new BerthError({
      code: 'not_set_up',
      message,
      fix: `As root, run this and then 'berth setup' again: ${installCommand(missing)}`,
    });

  say(`Machines need these Debian packages: ${missing.join(' ')}`);
  const canSudo = async (): Promise<boolean> =>
    !!(await findProgram('sudo')) && (process.stdin.isTTY || succeeds('sudo', ['-n', 'true']));
  if (!isRoot() && !(await canSudo())) throw byHand('Installing them needs root.');
  if (process.stdin.isTTY && !yes && !(await agreed())) throw byHand('Nothing was installed.');

  const script = installCommand(missing).replaceAll(
    'apt-get',
    'DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300',
  );
  const [tool = '', ...args] = [...(isRoot() ? [] : ['sudo']), 'sh', '-c', script];
  const apt = spawn(tool, args, {
    env: { ...process.env, PATH: SYSTEM_PATH },
    stdio: ['inherit', 'ignore', 'inherit'],
  });
  await finished(apt).catch(() => Promise.reject(byHand('They could not be installed.')));
}

/** Gets the host ready for machines. It does only what is not done yet, and can be interrupted or run twice at once. */
export async function setup(config: Config, { yes, packages, image, rebuild }: SetupOptions): Promise<void> {
  if (packages) await installPackages(await missingPackages(), { yes });
  if (!image) return;
  await checkHost();

  const images = createImageStore(config);
  const interrupted = new AbortController();
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => interrupted.abort());
  try {
    say(`The base image ${(await images.base({ say, rebuild, signal: interrupted.signal })).slice(0, 12)} is ready.`);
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
