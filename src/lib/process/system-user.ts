import { BerthError } from '../errors.js';
import { runTool, toolSucceeds } from './child-process.js';

export interface SystemUser {
  uid: number;
  gid: number;
}

export function isRoot(): boolean {
  return process.getuid?.() === 0;
}

export async function findUser(name: string): Promise<{ user: SystemUser; home: string } | undefined> {
  if (!(await toolSucceeds('getent', ['passwd', name]))) return undefined;
  const [, , uid, gid, , home = ''] = (await runTool('getent', ['passwd', name])).split(':');
  return { user: { uid: Number(uid), gid: Number(gid) }, home };
}

/**
 * Returns a system account with no login, for a process that must not run as root. Creates the account on first use.
 */
export async function ensureSystemUser(name: string): Promise<SystemUser> {
  const known = await findUser(name);
  if (known) return known.user;
  const options = ['--system', '--user-group', '--home-dir', '/nonexistent', '--shell', '/usr/sbin/nologin'];
  // This fails if another server has just added the same user, in which case the second look-up finds it.
  await toolSucceeds('useradd', [...options, name]);
  const added = await findUser(name);
  if (added) return added.user;
  throw new BerthError({
    code: 'no_system_user',
    message: `Berth runs as root here and needs the unprivileged user '${name}', but could not add it.`,
    fix: `Run: useradd ${options.join(' ')} ${name}`,
  });
}

/** Returns the `setpriv` arguments that switch to `user`, or none if there is no user. */
export function setprivUserArgs(user: SystemUser | undefined): string[] {
  return user ? [`--reuid=${user.uid}`, `--regid=${user.gid}`, '--clear-groups'] : [];
}

export const ID_RANGE_SIZE = 65_536;
