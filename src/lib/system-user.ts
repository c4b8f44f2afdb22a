import { BerthError } from './errors.js';
import { runTool, succeeds } from './process.js';

export interface SystemUser {
  uid: number;
  gid: number;
}

export function isRoot(): boolean {
  return process.getuid?.() === 0;
}

export async function findUser(name: string): Promise<{ user: SystemUser; home: string } | undefined> {
  if (!(await succeeds('getent', ['passwd', name]))) return undefined;
  const [, , uid, gid, , home = ''] = (await runTool('getent', ['passwd', name])).split(':');
  return { user: { uid: Number(uid), gid: Number(gid) }, home };
}

/** An account with no login, made on first use, for a process that must not run as root. */
export async function systemUser(name: string): Promise<SystemUser> {
  const known = await findUser(name);
  if (known) return known.user;
  const options = ['--system', '--user-group', '--home-dir', '/nonexistent', '--shell', '/usr/sbin/nologin'];
  // This fails when another server has just added the same user, which the second look-up finds.
  await succeeds('useradd', [...options, name]);
  const added = await findUser(name);
  if (added) return added.user;
  throw new BerthError({
    code: 'no_system_user',
    message: `Berth runs as root here and needs the unprivileged user '${name}', but could not add it.`,
    fix: `Run: useradd ${options.join(' ')} ${name}`,
  });
}

/** The `setpriv` arguments that drop to `user`, if there is one. */
export function becomeUser(user: SystemUser | undefined): string[] {
  return user ? [`--reuid=${user.uid}`, `--regid=${user.gid}`, '--clear-groups'] : [];
}
