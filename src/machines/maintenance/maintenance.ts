import { readdir, rename, rm, stat } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { freeBytes } from '../../lib/fs/disk-space.js';
import { ifPresent } from '../../lib/fs/files.js';
import { runTool } from '../../lib/process/child-process.js';
import type { Db } from '../../storage/db/schema.js';
import type { Disks } from '../disks/disks.js';
import type { Volumes } from '../disks/volumes.js';
import { removeSharedFolder } from '../host/jail.js';
import type { ImageStore } from '../images/image-store.js';
import type { Incus } from '../incus/incus.js';

/**
 * An image stored more recently than this is never treated as garbage. It may belong to an import or a new machine
 * whose database row is about to be written.
 */
const GRACE_PERIOD_MS = 10_000;

export interface DiskReport {
  freeBytes: number;
  parts: { name: string; bytes: number }[];
  accounts: { handle: string; machines: number; bytes: number }[];
}

export interface Garbage {
  path: string;
  bytes: number;
}

/** Reports disk usage, and removes unused images. */
export interface MachineMaintenance {
  report(): Promise<DiskReport>;
  /** Lists the images that no machine, snapshot, release or account refers to, and the files derived from them. */
  findGarbage(): Promise<Garbage[]>;
  remove(garbage: Garbage[]): Promise<void>;
}

/**
 * Measures a path with `du`. The result may be slightly low, since an unprivileged user cannot read some folders of an
 * unpacked image.
 */
async function bytesIn(path: string, except = ''): Promise<number> {
  const output = await runTool('sh', ['-c', 'du -sB1 --exclude="$2" -- "$1" 2>/dev/null || true', 'sh', path, except]);
  return Number.parseInt(output, 10) || 0;
}

export function createMachineMaintenance(options: {
  db: Db;
  images: ImageStore;
  disks: Disks;
  volumes: Volumes;
  incus: Incus;
  data: string;
  storage: string;
}): MachineMaintenance {
  const { db, images, disks, volumes, incus, data, storage } = options;

  async function hashesInUse(): Promise<Set<string | undefined>> {
    const rows = await db
      .selectFrom('machines')
      .select(['image', 'kit'])
      .union(db.selectFrom('snapshots').select(['image', 'kit']))
      .execute();
    const released = await db.selectFrom('releases').select('image').distinct().execute();
    const imported = await db.selectFrom('images').select('hash').execute();
    return new Set([
      await images.builtBase(),
      ...rows.flatMap(({ image, kit }) => [image, kit]),
      ...released.map(({ image }) => image ?? undefined),
      ...imported.map(({ hash }) => hash),
    ]);
  }

  return {
    async report() {
      const accounts = new Map<string, DiskReport['accounts'][number]>();
      const totals = { machines: 0, snapshots: 0 };
      for (const kind of ['machines', 'snapshots'] as const) {
        const rows = await db
          .selectFrom(db.selectFrom(kind).select(['id', 'owner_id']).as('disk'))
          .innerJoin('accounts', 'accounts.id', 'owner_id')
          .select(['disk.id', 'handle'])
          .execute();
        for (const { id, handle } of rows) {
          const bytes = (await disks.usedMib(id)) * 2 ** 20;
          const account = accounts.get(handle) ?? { handle, machines: 0, bytes: 0 };
          accounts.set(handle, {
            handle,
            machines: account.machines + (kind === 'machines' ? 1 : 0),
            bytes: account.bytes + bytes,
          });
          totals[kind] += bytes;
        }
      }
      const others = {
        images: images.folders.kept,
        'image cache': images.folders.cached,
        sites: storage,
        volumes: volumes.data.local.root,
        'build caches': volumes.caches.local.root,
        database: join(data, 'postgres'),
      };
      const measured = await Promise.all(
        Object.entries(others).map(async ([name, path]) => ({
          name,
          bytes: await bytesIn(path, path === storage ? images.folders.kept : ''),
        })),
      );
      return {
        freeBytes: await freeBytes(data),
        parts: [...Object.entries(totals).map(([name, bytes]) => ({ name, bytes })), ...measured],
        accounts: [...accounts.values()].sort((a, b) => b.bytes - a.bytes),
      };
    },
    async findGarbage() {
      const inUse = await hashesInUse();
      const storedFiles = (await ifPresent(readdir(images.folders.kept))) ?? [];
      const found: Garbage[] = [];
      // The cache can be shared between servers, so only files derived from this server's own images are considered.
      for (const hash of storedFiles.flatMap((name) => /^([0-9a-f]{64})\.tar$/.exec(name)?.[1] ?? [])) {
        const tar = join(images.folders.kept, `${hash}.tar`);
        if (inUse.has(hash) || (await stat(tar)).ctimeMs > Date.now() - GRACE_PERIOD_MS) continue;
        const derived = ((await ifPresent(readdir(images.folders.cached))) ?? []).filter((name) =>
          name.startsWith(hash),
        );
        for (const path of [...derived.map((name) => join(images.folders.cached, name)), tar])
          found.push({ path, bytes: await bytesIn(path) });
      }
      return found;
    },
    async remove(garbage) {
      for (const { path } of garbage) {
        if (!(await stat(path)).isDirectory())
          await incus.removeImage(basename(path).slice(0, 64)).then(() => rm(path));
        else {
          // Rename first, so that a half-removed folder is never mistaken for a complete one.
          const trashPath = path.endsWith('.old') ? path : `${path}.old`;
          await rename(path, trashPath);
          await removeSharedFolder(trashPath);
        }
      }
    },
  };
}
