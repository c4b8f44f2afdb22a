import { BerthError } from '../lib/errors.js';
import { missingPackages } from '../machines/host-tools.js';
import { checkFolderOwners, ensureServiceFolders } from './service/folders.js';
import {
  checkPathAccess,
  checkProgramAccess,
  checkRootAndSystemd,
  checkUserNamespacesAllowed,
} from './service/install-checks.js';
import { SERVICE_NAME, SETTINGS_FILE } from './service/paths.js';
import { checkPorts } from './service/port-checks.js';
import { restartService } from './service/restart.js';
import { type InstalledService, runAsService } from './service/run-as-service.js';
import { ensureServiceUser, findServiceUser } from './service/service-user.js';
import { planSettings, type ServiceSettings, writeSettings } from './service/settings-file.js';
import { checkUnit, writeUnit } from './service/unit-file.js';
import { installCommand, installPackages, missingServerPackages, type SetupOptions } from './setup.js';

const progress = (line: string): void => console.error(line);

function buildImage(service: InstalledService, { rebuild }: SetupOptions): Promise<number> {
  return runAsService(service, ['setup', '--no-packages', ...(rebuild ? ['--rebuild'] : [])]);
}

/**
 * Runs `berth setup` without --domain on a host that has the service. Root installs the packages, and the service's
 * user builds the image.
 */
export async function setupForService(
  service: InstalledService,
  flags: ServiceSettings,
  options: SetupOptions,
): Promise<number> {
  const overrides = Object.entries(flags).filter(([name]) => name !== 'BERTH_DATA');
  if (overrides.length > 0) progress(`Without --domain, no setting is saved in ${SETTINGS_FILE}.`);
  if (options.packages) await installPackages(await missingPackages(), options);
  const settings = { ...service.settings, ...Object.fromEntries(overrides) };
  return options.image ? buildImage({ ...service, settings }, options) : 0;
}

/** Installs the service, or brings it up to date, and restarts it. Resolves to the exit status. */
export async function installService(flags: ServiceSettings, options: SetupOptions): Promise<number> {
  const supportsMachines = process.arch === 'x64';
  const shouldBuildImage = options.image && supportsMachines;

  await checkRootAndSystemd();
  const plan = await planSettings(flags);
  const { config, settings } = plan;
  const existingUser = await findServiceUser();
  await checkUnit();
  await checkProgramAccess(existingUser);
  await checkPathAccess(plan, existingUser);
  await checkFolderOwners(config, existingUser);
  await checkPorts(config, existingUser);
  if (shouldBuildImage) await checkUserNamespacesAllowed();
  const needed = await missingServerPackages(config);
  if (needed.length > 0 && !options.packages) {
    const message = `Berth needs ${needed.join(' and ')}.`;
    throw new BerthError({ code: 'not_set_up', message, fix: `Run: ${installCommand(needed)}` });
  }

  const unsaved = Object.keys(process.env).filter(
    (name) => name.startsWith('BERTH_') && process.env[name] && process.env[name] !== settings[name],
  );
  if (unsaved.length > 0) progress(`The service takes flags and ${SETTINGS_FILE}, so it ignores: ${unsaved.join(' ')}`);
  if (!supportsMachines)
    progress('Machines, builds and apps need an x86-64 host, so this one will serve only static sites.');

  // Override root's umask, because the service must be able to traverse the folders created here.
  process.umask(0o022);
  if (options.packages)
    await installPackages(
      [...needed, ...(supportsMachines ? await missingPackages(config.machines.runtime) : [])],
      options,
    );
  const user = await ensureServiceUser();
  await ensureServiceFolders(config, user);
  await writeSettings(plan.text, user);
  await writeUnit(config);
  progress(`Starting the service '${SERVICE_NAME}'...`);
  await restartService(config);

  // Static sites work during the image build and even if it fails, so show the next steps either way.
  const buildStatus = shouldBuildImage ? await buildImage({ user, settings }, options) : 0;
  const welcomeStatus = await runAsService({ user, settings }, ['welcome']);
  if (buildStatus !== 0)
    progress('\nMachines, builds and apps still lack the base image. To try again: sudo berth setup');
  return buildStatus || welcomeStatus;
}
