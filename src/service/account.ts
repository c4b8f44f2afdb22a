import { appendFile, readFile } from 'node:fs/promises';
import { BerthError } from '../lib/errors.js';
import { ifPresent } from '../lib/files.js';
import { runTool, succeeds } from '../lib/process.js';
import { findUser, type SystemUser } from '../lib/system-user.js';
import { RANGE_SIZE } from '../machines/host/id-range.js';
import { HOME, NAME } from './layout.js';

/** The first subordinate id to consider, as for useradd. Ranges that are already taken are skipped. */
const FIRST_SUBORDINATE_ID = 100_000;

/** Returns the service's user, if it exists. Throws if an unrelated user has that name. */
export async function findAccount(): Promise<SystemUser | undefined> {
  const found = await findUser(NAME);
  if (!found) return undefined;
  const { user, home } = found;
  if (home === HOME && user.uid !== 0) return user;
  // Do not reuse a person's login, which may have sudo rights and files that the server should not read.
  throw new BerthError({
    code: 'user_taken',
    message: `This host has a user '${NAME}' that is not the service's: its home is ${home}.`,
    fix: `Rename it, with usermod --login NEW ${NAME} and groupmod --new-name NEW ${NAME}, and run this again.`,
  });
}

/** Gives the user a range of subordinate ids for machines to run as, unless it has one. */
async function ensureRange(kind: 'uid' | 'gid', { uid }: SystemUser): Promise<void> {
  const file = `/etc/sub${kind}`;
  const ranges = ((await ifPresent(readFile(file, 'utf8'))) ?? '')
    .split('\n')
    .map((line) => line.split(':'))
    .map(([owner, start, size]) => ({ owner, start: Number(start), size: Number(size) }))
    .filter(({ size }) => size > 0)
    .sort((a, b) => a.start - b.start);
  if (ranges.some(({ owner, size }) => (owner === NAME || owner === `${uid}`) && size >= RANGE_SIZE)) return;

  let free = FIRST_SUBORDINATE_ID;
  for (const { start, size } of ranges) if (start < free + RANGE_SIZE) free = Math.max(free, start + size);
  // usermod does not create the file.
  await appendFile(file, '', { mode: 0o644 });
  await runTool('usermod', [`--add-sub${kind}s`, `${free}-${free + RANGE_SIZE - 1}`, NAME]);
}

/** Creates the service's user if necessary, and gives it subordinate ids and the kvm group. */
export async function ensureAccount(): Promise<SystemUser> {
  const user = await findAccount();
  if (!user) {
    await runTool('groupadd', ['--system', '--force', NAME]);
    const options = ['--system', '--gid', NAME, '--home-dir', HOME, '--no-create-home', '--shell', '/usr/sbin/nologin'];
    await runTool('useradd', [...options, NAME]);
    return ensureAccount();
  }
  await ensureRange('uid', user);
  await ensureRange('gid', user);
  if (await succeeds('getent', ['group', 'kvm'])) await runTool('usermod', ['--append', '--groups', 'kvm', NAME]);
  return user;
}
