import { createWriteStream } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import type pg from 'pg';
import { BerthError, errorCode } from '../lib/errors.js';
import { exists } from '../lib/files.js';
import { runTool } from '../lib/process.js';
import { HOST_KEY } from '../machines/guest/guest.js';
import { keptImage } from '../machines/images/store.js';
import { damaged, type Member } from './container.js';
import { fillDisk } from './disks.js';
import { indexPack, writeRefs } from './repositories.js';
import { checkSecretOpens, type Store } from './store.js';
import { startLoading } from './tables.js';

const ID = /^[0-9a-f][0-9a-f-]{35,63}$/;

export async function readJsonMember<Value>({ name, chunks }: Member): Promise<Value> {
  const text = `${await buffer(chunks as AsyncIterable<Buffer>)}`;
  try {
    return JSON.parse(text);
  } catch {
    throw damaged(`its ${name} cannot be read`);
  }
}

async function save(path: string, chunks: Member['chunks'], mode = 0o600): Promise<void> {
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await pipeline(chunks, createWriteStream(path, { flags: 'wx', mode }));
}

/**
 * Completes the deletions that happened during the backup, and expires the reservations of in-flight LLM calls so that
 * the next start settles them.
 */
async function catchUp(session: pg.Client, gone: string[]): Promise<void> {
  await session.query("update machines set wanted = 'removing' where id = any($1)", [gone]);
  await session.query('update snapshots set ready = false where id = any($1)', [gone]);
  const { rows } = await session.query('select name from apps where id = any($1) or parent_id = any($1)', [gone]);
  await session.query('delete from apps where id = any($1)', [gone]);
  await session.query("update names set held_until = now() + interval '30 days' where name = any($1)", [
    rows.map(({ name }) => name),
  ]);
  await session.query("update holds set expires_at = 'epoch'");
}

async function checkSecret(store: Store, session: pg.Client): Promise<void> {
  const { config } = store;
  if (!config.secret && !(await exists(join(config.data, 'secret')))) {
    const message = 'This backup is from a server that used BERTH_SECRET, and does not include that secret.';
    throw new BerthError({ code: 'wrong_secret', message, fix: 'Set the same BERTH_SECRET, and restore again.' });
  }
  await checkSecretOpens(store, (await session.query('select name, sealed from secrets')).rows);
}

/**
 * Calls `handle` for each member. After a failure it keeps reading, so that a corrupt backup is reported as a checksum
 * error and not as an obscure error from Postgres, git or tar.
 */
async function takeEach(members: AsyncIterable<Member>, take: (member: Member) => Promise<unknown>): Promise<void> {
  let failed: unknown;
  for await (const member of members) {
    if (!failed)
      failed = await take(member).then(
        () => undefined,
        (error: unknown) => error,
      );
    if (errorCode(failed) === 'ENOSPC') break;
  }
  if (failed) throw failed;
}

/**
 * Restores a backup from the members that follow its header. The rows are committed last, once everything else is
 * verified and synced to disk.
 */
export async function restore(store: Store, members: AsyncIterable<Member>): Promise<{ leftOut: string[] }> {
  const { config, database, git, repositories, blobs, disks } = store;
  const session = await database.connect();
  try {
    const tables = await startLoading(session);
    /**
     * Errors from members that could not be restored, by id. They are ignored for anything that was deleted during the
     * backup, since its data may be truncated.
     */
    const unread = new Map<string, unknown>();
    const leftOut: string[] = [];
    let [piece, gone] = ['', [] as string[]];

    async function loadTable(name: string, chunks: Member['chunks']): Promise<void> {
      if (!(await tables.load(name, chunks))) leftOut.push(name);
      if (name === 'secrets') await checkSecret(store, session);
    }

    async function machineFolder(id: string): Promise<string> {
      const { local, cluster } = disks.machines;
      return ((await exists(cluster.path(id))) ? cluster : local).path(id);
    }

    async function take(member: Member): Promise<unknown> {
      const { name, chunks } = member;
      const [kind = '', id = ''] = name.split('/');
      if (kind === 'tables') return loadTable(id, chunks);
      if (name === 'secret') return save(join(config.data, 'secret'), chunks);
      if (name === 'piece' && /^\w[\w.-]+$/.test(piece)) return save(join(config.storage, 'pieces', piece), chunks);
      if (name === 'piece-name') piece = await readJsonMember(member);
      else if (name === 'gone') gone = await readJsonMember(member);
      else if (!ID.test(id)) throw damaged('it has an unknown entry');
      else if (kind === 'refs')
        await repositories.create(id).then(async () => writeRefs(repositories.path(id), await readJsonMember(member)));
      else if (kind === 'packs')
        await indexPack(git, repositories.path(id), chunks).catch((error) => unread.set(id, error));
      else if (kind === 'blobs') await save(blobs.path(id), chunks, 0o400);
      else if (kind === 'machines' || kind === 'volumes') await fillDisk(await disks[kind].local.create(id), chunks);
      else if (kind === 'cluster-machines' || kind === 'cluster-volumes')
        await disks[kind === 'cluster-machines' ? 'machines' : 'volumes'].cluster
          .unarchive(id, chunks)
          .catch((error: unknown) =>
            errorCode(error) === 'cluster_refused' ? unread.set(id, error) : Promise.reject(error),
          );
      else if (kind === 'host-keys') await save(join(await machineFolder(id), HOST_KEY), chunks);
      else if (kind === 'images') await save(keptImage(config.storage, id), chunks, 0o644);
      else throw damaged('it has an unknown entry');
      return undefined;
    }

    await takeEach(members, take);
    for (const [id, error] of unread) if (!gone.includes(id)) throw error;
    await tables.finish();
    await catchUp(session, gone);
    await Promise.all(gone.map(repositories.remove));
    await runTool('sync', ['--file-system', config.data, config.storage]);
    await session.query('commit');
    return { leftOut };
  } finally {
    await session.end();
  }
}
