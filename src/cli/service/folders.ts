import { chmod, chown, mkdir, readdir, stat } from 'node:fs/promises';
import type { Config } from '../../config/config.js';
import { BerthError } from '../../lib/errors.js';
import { ifPresent } from '../../lib/fs/files.js';
import type { SystemUser } from '../../lib/process/system-user.js';
import { isInside, SERVICE_HOME, SERVICE_NAME } from './paths.js';

type ServiceFolders = Pick<Config, 'data' | 'cache' | 'storage'>;

/**
 * Returns the folders that the service writes in, leaving out any that is inside another. The service creates the
 * nested ones itself, so root never works in a folder where the service could have planted a symlink. Also, the systemd
 * unit makes each returned folder a separate mount, and a nested mount would break hard links between the folders.
 */
export function writableFolders({ data, cache, storage }: ServiceFolders): string[] {
  const all = [...new Set([SERVICE_HOME, data, cache, storage])];
  return all.filter((folder) => !all.some((other) => other !== folder && isInside(other, folder)));
}

/**
 * Throws if one of the folders belongs to someone other than the service's user and cannot be given to that user. Only
 * an empty folder is given, because changing owners would corrupt machines' disks, whose files have many owners. `user`
 * is undefined if the service's user does not exist yet.
 */
export async function checkFolderOwners(
  { data, cache, storage }: ServiceFolders,
  user: SystemUser | undefined,
): Promise<void> {
  for (const folder of [data, cache, storage]) {
    const found = await ifPresent(stat(folder));
    if (!found || found.uid === user?.uid) continue;
    const empty = found.isDirectory() && (await readdir(folder)).every((name) => name === 'lost+found');
    if (empty && writableFolders({ data, cache, storage }).includes(folder)) continue;
    throw new BerthError({
      code: 'bad_setting',
      message: `${folder} exists, and does not belong to the user '${SERVICE_NAME}'.`,
      fix: `Name a new folder instead. If this one is meant for the service, give it to that user: chown ${SERVICE_NAME}: FOLDER`,
    });
  }
}

export async function ensureServiceFolders(config: ServiceFolders, { uid, gid }: SystemUser): Promise<void> {
  for (const folder of writableFolders(config)) {
    await mkdir(folder, { recursive: true, mode: 0o755 });
    if ((await stat(folder)).uid === uid) continue;
    await chmod(folder, 0o700);
    await chown(folder, uid, gid);
  }
}
