import { z } from 'zod';
import type { Apps } from '../apps/apps.js';
import type { Logs } from '../apps/logs.js';
import type { Releases } from '../apps/releases.js';
import { startsLikeArchive } from '../deploy/archive.js';
import { type Deployer, liveLine } from '../deploy/deployer.js';
import type { Upload } from '../deploy/upload.js';
import type { Addresses } from '../lib/addresses.js';
import { UsageError } from '../lib/errors.js';
import { ago } from '../lib/units.js';
import { summariseRelease } from './app-summary.js';
import { howMany, standardInput, wholeNumber, yourName } from './arguments.js';
import { type Command, command } from './command.js';
import { table } from './layout.js';

export interface ReleaseCommandOptions {
  apps: Apps;
  releases: Releases;
  logs: Logs;
  deployer: Deployer;
  upload: Upload;
  addresses: Addresses;
}

export function releaseCommands({
  apps,
  releases,
  logs,
  deployer,
  upload,
  addresses,
}: ReleaseCommandOptions): Command[] {
  const list = command({
    name: 'releases',
    summary: "List a site's releases, newest first",
    role: 'user',
    scope: 'read',
    args: z.object({ name: yourName, limit: howMany('releases', 100, 10_000) }),
    positional: ['name'],
    async run({ name, limit }, { caller }) {
      const app = await apps.get(caller, name);
      return (await releases.list(app.id, limit)).map((release) => summariseRelease(release, app));
    },
    render: (rows, view) =>
      table(
        rows,
        [
          { title: 'RELEASE', value: (row) => row.number },
          { title: 'STATE', value: (row) => (row.live ? 'live' : row.state) },
          { title: 'COMMIT', value: (row) => row.commit.slice(0, 7) },
          { title: 'WHEN', value: (row) => ago(row.createdAt), optional: true },
          { title: 'ABOUT', value: (row) => row.error ?? row.subject, optional: true },
        ],
        view,
      ),
  });

  const rollback = command({
    name: 'rollback',
    summary: 'Make an earlier release live, at once',
    details: [
      'The repository does not change, and the next push or deploy goes live as usual. A deploy that is already running is stopped from going live.',
    ],
    role: 'user',
    scope: 'deploy',
    args: z.object({
      name: yourName,
      release: wholeNumber(1e9)
        .optional()
        .meta({ label: 'N', description: 'A release (default: the last that worked before the live one)' }),
    }),
    positional: ['name', 'release'],
    audit: ({ name, release }) => `${name} ${release ?? ''}`.trim(),
    async run({ name, release: wanted }, { caller }) {
      const app = await apps.get(caller, name);
      const { number: release, commit } = await releases.rollBack(app, wanted);
      const switched = { name, url: addresses.url(name), release, commit };
      await logs.append(app.id, { source: 'rollback', release }, [liveLine(switched)]);
      return switched;
    },
    render: (switched) => [liveLine(switched)],
  });

  const deploy = command({
    name: 'deploy',
    summary: 'Deploy the deploy branch again, or an archive',
    details: [
      "With '-' it reads a tar or tar.gz from standard input, commits its files on the deploy branch and deploys that. The site is created if it is new. If everything in the archive is inside one folder, that folder is taken as the top.",
    ],
    examples: ['deploy blog', 'deploy blog - < site.tar.gz'],
    role: 'user',
    scope: 'deploy',
    args: z.object({
      name: yourName,
      from: standardInput,
    }),
    positional: ['name', 'from'],
    audit: ({ name, from }) => (from ? `${name} (upload)` : name),
    async run({ name, from }, { caller, say, signal, stdin }) {
      if (!from && stdin && (await startsLikeArchive(stdin))) {
        const message = "An archive came on standard input, but there is no '-' to say so. Nothing was deployed.";
        throw new UsageError({ message, fix: 'Send it to', command: `deploy ${name} -` });
      }
      if (!from) return deployer.deploy({ appId: (await apps.get(caller, name)).id, caller, say, signal });
      if (stdin) return upload({ caller, name, archive: stdin, say, signal });
      throw new UsageError({
        message: 'An archive cannot be sent from here.',
        fix: `From your own shell: tar -czf - -C FOLDER . | ${addresses.ssh()}deploy ${name} -`,
      });
    },
    render: (deployed) => [liveLine(deployed)],
  });

  return [list, rollback, deploy];
}
