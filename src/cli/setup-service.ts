import { BerthError } from '../lib/errors.js';
import { missingPackages } from '../machines/host/requirements.js';
import { ensureAccount, findAccount } from '../service/account.js';
import { runAsService, type Service } from '../service/as-service.js';
import { checkNamespaces, checkPaths, checkProgram, checkSystem } from '../service/checks.js';
import { checkOwners, ensureFolders } from '../service/folders.js';
import { NAME, SETTINGS_FILE } from '../service/layout.js';
import { checkPorts } from '../service/ports.js';
import { restartService } from '../service/restart.js';
import { planSettings, type Settings, writeSettings } from '../service/settings-file.js';
import { checkUnit, writeUnit } from '../service/unit.js';
import { installCommand, installPackages, missingForServer, type SetupOptions } from './setup.js';

const say = (line: string): void => console.error(line);

function buildImage(service: Service, { rebuild }: SetupOptions): Promise<number> {
  return runAsService(service, ['setup', '--no-packages', ...(rebuild ? ['--rebuild'] : [])]);
}

/**
 * Runs `berth setup` without --domain on a host that has the service. Root installs the packages, and the service's
 * user builds the image.
 */
export async function setupForService(service: Service, flags: Settings, options: SetupOptions): Promise<number> {
  const others = Object.entries(flags).filter(([name]) => name !== 'BERTH_DATA');
  if (others.length > 0) say(`Without --domain, no setting is saved in ${SETTINGS_FILE}.`);
  if (options.packages) await installPackages(await missingPackages(), options);
  const settings = { ...service.settings, ...Object.fromEntries(others) };
  return options.image ? buildImage({ ...service, settings }, options) : 0;
}

/** Installs the service, or brings it up to date, and restarts it. Resolves to the exit status. */
export async function installService(flags: Settings, options: SetupOptions): Promise<number> {
  const machines = process.arch === 'x64';
  const image = options.image && machines;

  await checkSystem();
  const plan = await planSettings(flags);
  const { config, settings } = plan;
  const known = await findAccount();
  await checkUnit();
  await checkProgram(known);
  await checkPaths(plan, known);
  await checkOwners(config, known);
  await checkPorts(config, known);
  if (image) await checkNamespaces();
  const needed = await missingForServer(config);
  if (needed.length > 0 && !options.packages) {
    const message = `Berth needs ${needed.join(' and ')}.`;
    throw new BerthError({ code: 'not_set_up', message, fix: `Run: ${installCommand(needed)}` });
  }

  const unsaved = Object.keys(process.env).filter(
    (name) => name.startsWith('BERTH_') && process.env[name] && process.env[name] !== settings[name],
  );
  if (unsaved.length > 0) say(`The service takes flags and ${SETTINGS_FILE}, so it ignores: ${unsaved.join(' ')}`);
  if (!machines) say('Machines, builds and apps need an x86-64 host, so this one will serve only static sites.');

  // Override root's umask, because the service must be able to traverse the folders created here.
  process.umask(0o022);
  if (options.packages)
    await installPackages([...needed, ...(machines ? await missingPackages(config.machines.runtime) : [])], options);
  const user = await ensureAccount();
  await ensureFolders(config, user);
  await writeSettings(plan.text, user);
  await writeUnit(config);
  say(`Starting the service '${NAME}'...`);
  await restartService(config);

  // Static sites work during the image build and even if it fails, so show the next steps either way.
  const built = image ? await buildImage({ user, settings }, options) : 0;
  const shown = await runAsService({ user, settings }, ['welcome']);
  if (built !== 0) say('\nMachines, builds and apps still lack the base image. To try again: sudo berth setup');
  return built || shown;
}
