import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { must, ROOT, run } from './run.js';

const TEMPLATES = join(ROOT, '.tap/clusters');

/** Changes with whatever decides what a new cluster holds. */
async function version() {
  const { findPostgresPrograms } = await import('#src/storage/db/embedded/find-postgres.js');
  const within = (folder) => readdirSync(join(ROOT, folder)).map((name) => join(folder, name));
  const files = [
    'package-lock.json',
    'test/support/cluster.js',
    'dist/storage/db/migrate.js',
    ...within('dist/storage/db/embedded'),
    ...within('migrations'),
  ];
  const hash = createHash('sha256').update(`${process.getuid()} ${await findPostgresPrograms()}`);
  for (const file of files) hash.update(file).update(readFileSync(join(ROOT, file)));
  return hash.digest('hex').slice(0, 16);
}

/** Nothing reads template0, and it is a quarter of the files that each server has copied and removed. */
async function dropSpareTemplate(connection) {
  const client = new pg.Client(connection);
  await client.connect();
  await client
    .query('alter database template0 is_template false')
    .then(() => client.query('drop database template0'))
    .finally(() => client.end());
}

/** Several test files may do this at once. The first to finish wins. */
async function makeTemplate(template) {
  const { startPostgres } = await import('#src/storage/db/embedded/postgres.js');
  const { openDatabase } = await import('#src/storage/db/database.js');
  const log = { debug() {}, warn() {}, error() {} };
  mkdirSync(TEMPLATES, { recursive: true });
  const data = mkdtempSync(join(TEMPLATES, 'draft-'));
  try {
    const postgres = await startPostgres({ data, log });
    await openDatabase({ connection: postgres.connection, log })
      .then((database) => database.close())
      .then(() => dropSpareTemplate(postgres.connection))
      .finally(postgres.stop);
    renameSync(join(data, 'postgres'), template);
  } catch (error) {
    if (!existsSync(template)) throw error;
  } finally {
    rmSync(data, { recursive: true, force: true });
  }
}

/**
 * Makes a data folder whose Postgres has been through initdb and the migrations, and nothing else: each server still
 * makes its own secret, host key and CA.
 */
export async function seedCluster(data) {
  const template = join(TEMPLATES, await version());
  if (!existsSync(template)) await makeTemplate(template);
  mkdirSync(data, { mode: 0o700 });
  await must(run('cp', ['-a', '--sparse=always', template, join(data, 'postgres')]));
}
