import { appendFile, readFile } from 'node:fs/promises';
import { BerthError } from '../../lib/errors.js';
import { ifPresent } from '../../lib/fs/files.js';
import { runTool, toolSucceeds } from '../../lib/process/child-process.js';
import { findUser, ID_RANGE_SIZE, type SystemUser } from '../../lib/process/system-user.js';
import { SERVICE_HOME, SERVICE_NAME } from './paths.js';

/** Where the search for a free range of subordinate ids starts. It is the same as useradd's default. */
const FIRST_SUBORDINATE_ID = 100_000;

/** Returns the service's user, if it exists. Throws if an unrelated user has that name. */
export async function findServiceUser(): Promise<SystemUser | undefined> {
  const found = await findUser(SERVICE_NAME);
  if (!found) return undefined;
  const { user, home } = found;
  if (home === SERVICE_HOME && user.uid !== 0) return user;
  // Do not reuse a person's login, which may have sudo rights and files that the server should not read.
  throw new BerthError({
    code: 'user_taken',
    message: `This host has a user '${SERVICE_NAME}' that is not the service's: its home is ${home}.`,
    fix: `Rename it, with usermod --login NEW ${SERVICE_NAME} and groupmod --new-name NEW ${SERVICE_NAME}, and run this again.`,
  });
}

/** Gives the user a range of subordinate ids for machines to run as, unless it has one. */
async function ensureSubordinateIds(kind: 'uid' | 'gid', { uid }: SystemUser): Promise<void> {
  const file = `/etc/sub${kind}`;
  const ranges = ((await ifPresent(readFile(file, 'utf8'))) ?? '')
    .split('\n')
    .map((line) => line.split(':'))
    .map(([owner, start, size]) => ({ owner, start: Number(start), size: Number(size) }))
    .filter(({ size }) => size > 0)
    .sort((a, b) => a.start - b.start);
  if (ranges.some(({ owner, size }) => (owner === SERVICE_NAME || owner === `${uid}`) && size >= ID_RANGE_SIZE)) return;

  let free = FIRST_SUBORDINATE_ID;
  for (const { start, size } of ranges) if (start < free + ID_RANGE_SIZE) free = Math.max(free, start + size);
  // Create the file if it is missing, because usermod does not.
  await appendFile(file, '', { mode: 0o644 });
  await runTool('usermod', [`--add-sub${kind}s`, `${free}-${free + ID_RANGE_SIZE - 1}`, SERVICE_NAME]);
}

/** Creates the service's user if necessary, and gives it subordinate ids and the kvm group. */
export async function ensureServiceUser(): Promise<SystemUser> {
  const user = await findServiceUser();
  if (!user) {
    await runTool('groupadd', ['--system', '--force', SERVICE_NAME]);
    const options = [
      '--system',
      '--gid',
      SERVICE_NAME,
      '--home-dir',
      SERVICE_HOME,
      '--no-create-home',
      '--shell',
      '/usr/sbin/nologin',
    ];
    await runTool('useradd', [...options, SERVICE_NAME]);
    return ensureServiceUser();
  }
  await ensureSubordinateIds('uid', user);
  await ensureSubordinateIds('gid', user);
  if (await toolSucceeds('getent', ['group', 'kvm']))
    await runTool('usermod', ['--append', '--groups', 'kvm', SERVICE_NAME]);
  return user;
}
