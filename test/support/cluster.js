import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { must, ROOT, run } from './run.js';

const TEMPLATES = join(ROOT, '.tap/clusters');

/** Hashes everything that affects a new Postgres cluster's contents, so that a stale template is never reused. */
async function templateHash() {
  const { findPostgresPrograms } = await import('#src/storage/db/embedded/find-postgres.js');
  const filesIn = (folder) => readdirSync(join(ROOT, folder)).map((name) => join(folder, name));
  const files = [
    'package-lock.json',
    'test/support/cluster.js',
    'dist/storage/db/migrate.js',
    ...filesIn('dist/storage/db/embedded'),
    ...filesIn('migrations'),
  ];
  const hash = createHash('sha256').update(`${process.getuid()} ${await findPostgresPrograms()}`);
  for (const file of files) hash.update(file).update(readFileSync(join(ROOT, file)));
  return hash.digest('hex').slice(0, 16);
}

/** Drops template0. Nothing reads it, and it is a quarter of the files that are copied and removed for each server. */
async function dropTemplate0(connection) {
  const client = new pg.Client(connection);
  await client.connect();
  await client
    .query('alter database template0 is_template false')
    .then(() => client.query('drop database template0'))
    .finally(() => client.end());
}

/** Builds the template cluster. Several test files may do this concurrently, and the first to finish wins. */
async function buildTemplate(template) {
  const { startPostgres } = await import('#src/storage/db/embedded/postgres.js');
  const { openDatabase } = await import('#src/storage/db/database.js');
  const log = { debug() {}, warn() {}, error() {} };
  mkdirSync(TEMPLATES, { recursive: true });
  const data = mkdtempSync(join(TEMPLATES, 'draft-'));
  try {
    const postgres = await startPostgres({ data, log });
    await openDatabase({ connection: postgres.connection, log })
      .then((database) => database.close())
      .then(() => dropTemplate0(postgres.connection))
      .finally(postgres.stop);
    renameSync(join(data, 'postgres'), template);
  } catch (error) {
    if (!existsSync(template)) throw error;
  } finally {
    rmSync(data, { recursive: true, force: true });
  }
}

/**
 * Creates a data folder with an initialized and migrated Postgres cluster, and nothing else. Each server still
 * generates its own secret, host key and CA.
 */
export async function seedCluster(data) {
  const template = join(TEMPLATES, await templateHash());
  if (!existsSync(template)) await buildTemplate(template);
  mkdirSync(data, { mode: 0o700 });
  await must(run('cp', ['-a', '--sparse=always', template, join(data, 'postgres')]));
}
