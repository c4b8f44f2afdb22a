import { sql } from 'kysely';
import type { Db } from '../db/schema.js';

/** What the rows refer to, outside the database. */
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
  /** The ids of machines and snapshots whose disks last. */
  disks: string[];
  /** The ids of the apps that may have one. */
  volumes: string[];
  /** Of those, the ones whose live release has used it. */
  usedVolumes: string[];
  /** Of the disks and the volumes, those that a cluster has. */
  onCluster: string[];
  images: string[];
}

/** Give it a transaction, for all of it to be of one moment. */
export async function inventoryOf(db: Db): Promise<Inventory> {
  const apps = await db
    .selectFrom('apps')
    .select(['id', 'parent_id', 'volume_mib', 'volume_runtime as runtime'])
    .execute();
  const releases = await db
    .selectFrom('releases')
    .innerJoin('apps', 'apps.id', 'app_id')
    .select(['apps.id', 'name', 'parent_id', 'live_release', 'number', 'commit', 'manifest', 'bundle', 'image'])
    .execute();
  const disks = await db
    .selectFrom('machines')
    .select(['id', 'image', 'kit', 'runtime'])
    .where('name', 'is not', null)
    .where('wanted', 'in', ['running', 'stopped'])
    .unionAll(db.selectFrom('snapshots').select(['id', 'image', 'kit', 'runtime']).where('ready', '=', true))
    .execute();
  const used = await db
    .selectFrom('apps')
    .innerJoin('releases', (on) => on.onRef('app_id', '=', 'apps.id').onRef('number', '=', 'live_release'))
    .select('apps.id')
    .where(sql<boolean>`(spec ->> 'volumeMib')::integer > 0`)
    .execute();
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
    disks: disks.map(({ id }) => id),
    volumes: apps.filter(({ volume_mib }) => volume_mib > 0).map(({ id }) => id),
    usedVolumes: used.map(({ id }) => id),
    onCluster: [...disks, ...apps].filter(({ runtime }) => runtime === 'incus').map(({ id }) => id),
    images: [...new Set(images)].filter((hash) => hash !== null),
  };
}
