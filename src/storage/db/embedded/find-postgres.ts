import { readdir, realpath } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { BerthError } from '../../../lib/errors.js';
import { exists } from '../../../lib/fs/files.js';
import { findProgram, runTool } from '../../../lib/process/child-process.js';

/** Debian and Ubuntu install each major version in a folder here, and put none of them on the PATH. */
const DEBIAN_FOLDER = '/usr/lib/postgresql';
const OLDEST_VERSION = 14;

interface PostgresInstallation {
  version: number;
  programs: string;
}

async function findOnPath(): Promise<PostgresInstallation[]> {
  const found = await findProgram('postgres');
  if (!found) return [];
  const [version] = /\d+/.exec(await runTool(found, ['--version'])) ?? [];
  return [{ version: Number(version), programs: dirname(await realpath(found)) }];
}

async function findDebianInstallations(): Promise<PostgresInstallation[]> {
  const found: PostgresInstallation[] = [];
  for (const name of await readdir(DEBIAN_FOLDER).catch(() => [])) {
    const programs = join(DEBIAN_FOLDER, name, 'bin');
    // The client package also creates this folder, so check for the server program.
    if (await exists(join(programs, 'postgres'))) found.push({ version: Number(name), programs });
  }
  return found.sort((a, b) => b.version - a.version);
}

async function findInstallations(): Promise<PostgresInstallation[]> {
  return [...(await findOnPath()), ...(await findDebianInstallations())].filter(
    ({ version }) => version >= OLDEST_VERSION,
  );
}

export async function hasPostgres(): Promise<boolean> {
  return (await findInstallations()).length > 0;
}

/**
 * Returns the folder that holds the host's Postgres programs. Pass `requiredVersion` for an existing data directory,
 * which only the major version that created it can open. Otherwise the first installation found is used.
 */
export async function findPostgresPrograms(requiredVersion?: number): Promise<string> {
  const found = (await findInstallations()).find(({ version }) => version === (requiredVersion ?? version));
  if (found) return found.programs;
  throw new BerthError(
    requiredVersion === undefined
      ? {
          code: 'no_postgres',
          message: `Berth needs the programs of Postgres ${OLDEST_VERSION} or later, and this host has none.`,
          fix: "Run 'berth setup', which installs Debian's, or set BERTH_DATABASE_URL to a Postgres that is running.",
        }
      : {
          code: 'other_postgres',
          message: `The data folder is from Postgres ${requiredVersion}, which is not installed. It was left as it is.`,
          fix: `Install postgresql-${requiredVersion} again, or put its programs on the PATH. 'berth backup' and 'berth restore' then move to a newer one.`,
        },
  );
}
