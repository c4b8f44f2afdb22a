import { listPersistentDisks, type PersistentDisk } from '../../machines/host-tools.js';
import type { Db } from '../../storage/db/schema.js';

/**
 * A list of the files outside the database that its rows refer to: release contents, repositories, disks and images.
 */
export interface Inventory {
  releases: {
    app: string;
    number: number;
    repository: string;
    commit: string;
    live: boolean;
    manifest: string | null;
    bundle: string | null;
  }[];
  repositories: string[];
  disks: PersistentDisk[];
  images: string[];
}

/** Reads the inventory. Pass a transaction to get a consistent snapshot. */
export async function readInventory(db: Db): Promise<Inventory> {
  const apps = await db.selectFrom('apps').select(['id', 'parent_id']).execute();
  const releases = await db
    .selectFrom('releases')
    .innerJoin('apps', 'apps.id', 'app_id')
    .select(['apps.id', 'name', 'parent_id', 'live_release', 'number', 'commit', 'manifest', 'bundle', 'image'])
    .execute();
  const disks = await listPersistentDisks(db);
  const imported = await db.selectFrom('images').select('hash').execute();
  const images = [
    ...disks.flatMap(({ image, kit }) => [image, kit]),
    ...releases.map(({ image }) => image),
    ...imported.map(({ hash }) => hash),
  ];
  return {
    releases: releases.map(({ id, name, parent_id, live_release, image: _, ...release }) => ({
      ...release,
      app: name,
      repository: parent_id ?? id,
      live: release.number === live_release,
    })),
    repositories: apps.filter(({ parent_id }) => parent_id === null).map(({ id }) => id),
    disks,
    images: [...new Set(images)].filter((hash) => hash !== null),
  };
}
