import { createWriteStream } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import { BerthError, errorCode } from '../../lib/errors.js';
import { exists } from '../../lib/fs/files.js';
import { runTool } from '../../lib/process/child-process.js';
import { HOST_KEY_FILE, storedImagePath } from '../../machines/host-tools.js';
import { type BackupMember, damagedBackupError } from './archive-format.js';
import { extractDisk } from './disk-archive.js';
import { indexPack, writeRefs } from './git-packs.js';
import { assertSecretDecrypts, type ServerData } from './server-data.js';
import { beginTableLoad } from './table-dump.js';

const ID = /^[0-9a-f][0-9a-f-]{35,63}$/;

export async function readJsonMember<Value>({ name, chunks }: BackupMember): Promise<Value> {
  const text = `${await buffer(chunks as AsyncIterable<Buffer>)}`;
  try {
    return JSON.parse(text);
  } catch {
    throw damagedBackupError(`its ${name} cannot be read`);
  }
}

async function saveFile(path: string, chunks: BackupMember['chunks'], mode = 0o600): Promise<void> {
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await pipeline(chunks, createWriteStream(path, { flags: 'wx', mode }));
}

/**
 * Completes the deletion of the apps, machines and snapshots in `removedIds`, which were deleted while the backup was
 * being taken. Also expires the credit reservations of LLM calls that were running then, so that the server settles
 * them when it starts.
 */
async function reconcileAfterRestore(session: pg.Client, removedIds: string[]): Promise<void> {
  await session.query("update machines set wanted = 'removing' where id = any($1)", [removedIds]);
  await session.query('update snapshots set ready = false where id = any($1)', [removedIds]);
  const { rows } = await session.query('select name from apps where id = any($1) or parent_id = any($1)', [removedIds]);
  await session.query('delete from apps where id = any($1)', [removedIds]);
  await session.query("update names set held_until = now() + interval '30 days' where name = any($1)", [
    rows.map(({ name }) => name),
  ]);
  await session.query("update holds set expires_at = 'epoch'");
}

async function checkSecret(store: ServerData, session: pg.Client): Promise<void> {
  const { config } = store;
  if (!config.secret && !(await exists(join(config.data, 'secret')))) {
    const message = 'This backup is from a server that used BERTH_SECRET, and does not include that secret.';
    throw new BerthError({ code: 'wrong_secret', message, fix: 'Set the same BERTH_SECRET, and restore again.' });
  }
  await assertSecretDecrypts(store, (await session.query('select name, sealed from secrets')).rows);
}

/**
 * Calls `handle` for each member. After a failure it keeps reading, so that a corrupt backup is reported as a checksum
 * error and not as an obscure error from Postgres, git or tar.
 */
async function forEachMember(
  members: AsyncIterable<BackupMember>,
  handle: (member: BackupMember) => Promise<unknown>,
): Promise<void> {
  let firstError: unknown;
  for await (const member of members) {
    if (!firstError)
      firstError = await handle(member).then(
        () => undefined,
        (error: unknown) => error,
      );
    if (errorCode(firstError) === 'ENOSPC') break;
  }
  if (firstError) throw firstError;
}

/**
 * Restores a backup from the members that follow its header. The rows are committed last, once everything else is
 * verified and synced to disk.
 */
export async function restoreBackup(
  store: ServerData,
  members: AsyncIterable<BackupMember>,
): Promise<{ skippedTables: string[] }> {
  const { config, database, git, repositories, blobs, disks } = store;
  const session = await database.connect();
  try {
    const tables = await beginTableLoad(session);
    /**
     * Errors from members that could not be restored, by the id of their app or machine. They are thrown at the end,
     * unless that id was deleted during the backup, in which case its data is expected to be truncated.
     */
    const deferredErrors = new Map<string, unknown>();
    const skippedTables: string[] = [];
    let [chunkName, removedIds] = ['', [] as string[]];

    async function loadTable(name: string, chunks: BackupMember['chunks']): Promise<void> {
      if (!(await tables.load(name, chunks))) skippedTables.push(name);
      if (name === 'secrets') await checkSecret(store, session);
    }

    async function machineFolder(id: string): Promise<string> {
      const { local, cluster } = disks.machines;
      return ((await exists(cluster.path(id))) ? cluster : local).path(id);
    }

    async function restoreMember(member: BackupMember): Promise<unknown> {
      const { name, chunks } = member;
      const [kind = '', id = ''] = name.split('/');
      if (kind === 'tables') return loadTable(id, chunks);
      if (name === 'secret') return saveFile(join(config.data, 'secret'), chunks);
      if (name === 'piece' && /^\w[\w.-]+$/.test(chunkName))
        return saveFile(join(config.storage, 'pieces', chunkName), chunks);
      if (name === 'piece-name') chunkName = await readJsonMember(member);
      else if (name === 'gone') removedIds = await readJsonMember(member);
      else if (!ID.test(id)) throw damagedBackupError('it has an unknown entry');
      else if (kind === 'refs')
        await repositories.create(id).then(async () => writeRefs(repositories.path(id), await readJsonMember(member)));
      else if (kind === 'packs')
        await indexPack(git, repositories.path(id), chunks).catch((error) => deferredErrors.set(id, error));
      else if (kind === 'blobs') await saveFile(blobs.path(id), chunks, 0o400);
      else if (kind === 'machines' || kind === 'volumes') await extractDisk(await disks[kind].local.create(id), chunks);
      else if (kind === 'cluster-machines' || kind === 'cluster-volumes')
        await disks[kind === 'cluster-machines' ? 'machines' : 'volumes'].cluster
          .unarchive(id, chunks)
          .catch((error: unknown) =>
            errorCode(error) === 'cluster_refused' ? deferredErrors.set(id, error) : Promise.reject(error),
          );
      else if (kind === 'host-keys') await saveFile(join(await machineFolder(id), HOST_KEY_FILE), chunks);
      else if (kind === 'images') await saveFile(storedImagePath(config.storage, id), chunks, 0o644);
      else throw damagedBackupError('it has an unknown entry');
      return undefined;
    }

    await forEachMember(members, restoreMember);
    for (const [id, error] of deferredErrors) if (!removedIds.includes(id)) throw error;
    await tables.finish();
    await reconcileAfterRestore(session, removedIds);
    await Promise.all(removedIds.map(repositories.remove));
    await runTool('sync', ['--file-system', config.data, config.storage]);
    await session.query('commit');
    return { skippedTables };
  } finally {
    await session.end();
  }
}
