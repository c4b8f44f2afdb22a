import { readFile } from 'node:fs/promises';
import { dirname, isAbsolute, resolve } from 'node:path';
import { SETTING_DEFINITIONS } from '../../config/settings-reference.js';
import { BerthError } from '../../lib/errors.js';
import { exists, ifPresent, packagePath } from '../../lib/fs/files.js';
import { toolSucceeds } from '../../lib/process/child-process.js';
import { isRoot, type SystemUser } from '../../lib/process/system-user.js';
import { writableFolders } from './folders.js';
import { isInside, SERVICE_COMMAND, SERVICE_NAME, SETTINGS_FILE } from './paths.js';
import { switchUserArgs } from './run-as-service.js';
import type { SettingsPlan } from './settings-file.js';

/** The uid and gid of `nobody`. Access is tested with them if the service's user does not exist yet. */
const NOBODY = 65_534;
const USERNS_SETTING = 'kernel.apparmor_restrict_unprivileged_userns';

const notSetUpError = (message: string, fix: string): BerthError =>
  new BerthError({ code: 'not_set_up', message, fix });

/**
 * Whether a path is under /tmp or /var/tmp. systemd gives the service private versions of both, so it would not see
 * such a path.
 */
const isTemporary = (path: string): boolean => isInside('/tmp', path) || isInside('/var/tmp', path);

async function succeedsAsUser(user: SystemUser | undefined, command: string[]): Promise<boolean> {
  // If the service's user does not exist yet, still test with its group. The operator may have created the group early,
  // to give the service access to a file.
  const group = !user && (await toolSucceeds('getent', ['group', SERVICE_NAME])) ? SERVICE_NAME : NOBODY;
  const userArgs = user ? switchUserArgs(user) : [`--reuid=${NOBODY}`, `--regid=${group}`, '--clear-groups'];
  // Run the command through env. setpriv still has root's capabilities when it executes a program, so it could start
  // one that the user cannot reach.
  return toolSucceeds('setpriv', [...userArgs, 'env', ...command], { cwd: '/' });
}

/** Throws unless the caller is root and the host runs systemd. */
export async function checkRootAndSystemd(): Promise<void> {
  if (!isRoot()) throw notSetUpError('Installing the service needs root.', 'Run this again with sudo.');
  if (await exists('/run/systemd/system')) return;
  throw notSetUpError(
    'This host does not run systemd, so the service cannot be installed.',
    "Run 'berth setup' without --domain, and have your service manager run: berth serve --domain DOMAIN --host 0.0.0.0",
  );
}

/** Throws unless the service's user could run this Node and this copy of Berth. */
export async function checkProgramAccess(user: SystemUser | undefined): Promise<void> {
  if (isTemporary(process.execPath) || !(await succeedsAsUser(user, [process.execPath, '--version']))) {
    throw notSetUpError(
      `The service's user could not run this Node, ${process.execPath}.`,
      'Install Node for all users, as docs/public-server.md describes, and run this again with that one.',
    );
  }
  if (isTemporary(packagePath()) || !(await succeedsAsUser(user, [...SERVICE_COMMAND, '--version']))) {
    throw notSetUpError(
      `The service's user could not run this copy of Berth, in ${packagePath()}.`,
      "Install it for all users, and run this again with that copy. In a clone: npm ci && npm pack && sudo sh -c 'umask 022; npm install -g ./berth-*.tgz'",
    );
  }
}

async function nearestExistingPath(path: string): Promise<string> {
  return (await exists(path)) ? path : nearestExistingPath(dirname(path));
}

/**
 * Throws unless the service's user can reach every folder and file that the settings name. The check runs as the
 * service's user, because it would always pass as root.
 */
export async function checkPathAccess({ settings, config }: SettingsPlan, user: SystemUser | undefined): Promise<void> {
  for (const folder of writableFolders(config)) {
    if (
      !isTemporary(folder) &&
      (await succeedsAsUser(user, ['test', '-x', await nearestExistingPath(dirname(folder))]))
    )
      continue;
    throw notSetUpError(
      `The service's user could not reach ${folder}.`,
      'Choose a folder elsewhere, such as under /srv.',
    );
  }
  for (const [name, path] of Object.entries(settings)) {
    // Skip secrets, which can also start with a slash and must not be printed.
    const mayBePath = SETTING_DEFINITIONS[name]
      ? !SETTING_DEFINITIONS[name].secret
      : SETTING_DEFINITIONS[name.replace(/_FILE$/, '')];
    if (!mayBePath || !isAbsolute(path) || [config.data, config.cache, config.storage].includes(resolve(path)))
      continue;
    if (!(await exists(path))) throw notSetUpError(`${name} names ${path}, which does not exist.`, 'Check the path.');
    if (!isTemporary(path) && (await succeedsAsUser(user, ['test', '-r', path]))) continue;
    throw notSetUpError(
      `The service's user could not read ${path}, which ${name} names.`,
      `Copy it into ${dirname(SETTINGS_FILE)}. A secret needs mode 640 and the group '${SERVICE_NAME}', which this adds: groupadd --system --force ${SERVICE_NAME}`,
    );
  }
}

/**
 * Throws if AppArmor denies capabilities to unprivileged user namespaces, as on Ubuntu 24.04 and later. Lifting that
 * restriction is the operator's decision.
 */
export async function checkUserNamespacesAllowed(): Promise<void> {
  const setting = await ifPresent(readFile(`/proc/sys/${USERNS_SETTING.replace('.', '/')}`, 'utf8'));
  if (setting?.trim() !== '1') return;
  throw notSetUpError(
    'AppArmor keeps ordinary users from the namespaces that machines, builds and apps run in.',
    `For static sites alone, add --no-image. Otherwise, as root: echo ${USERNS_SETTING}=0 >/etc/sysctl.d/60-berth.conf && sysctl --system`,
  );
}
