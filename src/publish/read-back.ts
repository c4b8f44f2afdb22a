import { pipeline, Readable } from 'node:stream';
import { createGzip } from 'node:zlib';
import { type App, repositoryOf } from '../apps/apps.js';
import type { Release, Releases } from '../apps/releases.js';
import { noHazards } from '../builds/hazards.js';
import { sourceTar } from '../builds/source-tar.js';
import { openProject, type Project } from '../deploy/plan/project.js';
import type { Git } from '../git/git.js';
import { listFiles, type TreeFile } from '../git/list-files.js';
import { type GitObject, withObjectReader } from '../git/object-reader.js';
import type { Repositories } from '../git/repositories.js';
import { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { pathSegments, quoted } from '../lib/text.js';

/** The source files of a release. Their paths are the same ones that a patch takes. */
export interface Source {
  release: Release;
  list(): Promise<TreeFile[]>;
  file(path: string): Promise<GitObject>;
  tarball(): AsyncIterable<Buffer>;
}

/** Runs `use` with the source of release `number`. The default is the live release, or the newest if none is live. */
export type ReadBack = <T>(app: App, number: number | undefined, use: (source: Source) => Promise<T>) => Promise<T>;

export function createReadBack(options: {
  releases: Releases;
  git: Git;
  repositories: Repositories;
  limits: Limits;
}): ReadBack {
  const { releases, git, repositories, limits } = options;

  async function file(top: Project, path: string, absent: () => BerthError): Promise<GitObject> {
    const segments = pathSegments(path);
    const name = segments.pop();
    const item = (await top.descend(segments.join('/'), absent)).items.find((each) => each.name === name);
    const object = item && (await top.reader.open(item.oid));
    if (object?.type !== 'blob') throw absent();
    return object;
  }

  return async (app, number, use) => {
    const wanted = number ?? app.live_release;
    const release = await (wanted === null
      ? releases.list(app.id, 1).then(([newest]) => newest)
      : releases.find(app.id, wanted));
    const noRelease = (message: string): BerthError =>
      new BerthError({ code: 'no_release', message, fix: 'To list them', command: `releases ${app.name}` });
    if (!release) throw noRelease(`${app.name} has no release${number ? ` ${number}` : ''}.`);
    const repository = repositories.path(repositoryOf(app));
    return withObjectReader({ git, repository }, async (reader) => {
      const gone = (): BerthError => noRelease(`The files of release ${release.number} are not in the repository.`);
      const commit = await reader.commit(release.commit);
      if (!commit) throw gone();
      const top = await (await openProject(reader, commit.tree)).descend(release.dir, gone);
      const absent = (path: string) => (): BerthError =>
        new BerthError({
          code: 'not_found',
          message: `Release ${release.number} of ${app.name} has no file ${quoted(path)}.`,
          fix: 'To list them',
          command: `files ${app.name}`,
        });
      return use({
        release,
        list: () => listFiles(git, repository, top.tree),
        file: (path) => file(top, path, absent(path)),
        tarball() {
          const tar = sourceTar({ reader, tree: top.tree, maxBytes: limits.site, hazards: noHazards() });
          return pipeline(Readable.from(tar), createGzip({ level: 3 }), () => {});
        },
      });
    });
  };
}
