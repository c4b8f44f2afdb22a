import { pipeline, Readable } from 'node:stream';
import { createGzip } from 'node:zlib';
import type { Limits } from '../../config/limits.js';
import { type App, repositoryIdOf } from '../../core/apps/apps.js';
import type { Release, Releases } from '../../core/apps/releases.js';
import { BerthError } from '../../lib/errors.js';
import { pathSegments, quoted } from '../../lib/text/strings.js';
import type { Git } from '../../storage/git/git.js';
import { listFiles, type TreeFile } from '../../storage/git/list-files.js';
import { type GitObject, withObjectReader } from '../../storage/git/object-reader.js';
import type { Repositories } from '../../storage/git/repositories.js';
import { emptyHazards } from '../builds/source-hazards.js';
import { sourceTar } from '../builds/source-tar.js';
import { openProject, type Project } from '../plan/project.js';

/**
 * The source files of a release. Paths are relative to the folder that was deployed, as they are in a request to patch
 * the site.
 */
export interface ReleaseSource {
  release: Release;
  list(): Promise<TreeFile[]>;
  file(path: string): Promise<GitObject>;
  tarball(): AsyncIterable<Buffer>;
}

/** Runs `use` with the source of release `number`. The default is the live release, or the newest if none is live. */
export type ReleaseSourceReader = <T>(
  app: App,
  number: number | undefined,
  use: (source: ReleaseSource) => Promise<T>,
) => Promise<T>;

export function createReleaseSourceReader(options: {
  releases: Releases;
  git: Git;
  repositories: Repositories;
  limits: Limits;
}): ReleaseSourceReader {
  const { releases, git, repositories, limits } = options;

  async function openFile(top: Project, path: string, notFoundError: () => BerthError): Promise<GitObject> {
    const segments = pathSegments(path);
    const name = segments.pop();
    const item = (await top.descend(segments.join('/'), notFoundError)).items.find((each) => each.name === name);
    const object = item && (await top.reader.open(item.oid));
    if (object?.type !== 'blob') throw notFoundError();
    return object;
  }

  return async (app, number, use) => {
    const releaseNumber = number ?? app.live_release;
    const release = await (releaseNumber === null
      ? releases.list(app.id, 1).then(([newest]) => newest)
      : releases.find(app.id, releaseNumber));
    const noReleaseError = (message: string): BerthError =>
      new BerthError({ code: 'no_release', message, fix: 'To list them', command: `releases ${app.name}` });
    if (!release) throw noReleaseError(`${app.name} has no release${number ? ` ${number}` : ''}.`);
    const repository = repositories.path(repositoryIdOf(app));
    return withObjectReader({ git, repository }, async (reader) => {
      const filesMissingError = (): BerthError =>
        noReleaseError(`The files of release ${release.number} are not in the repository.`);
      const commit = await reader.commit(release.commit);
      if (!commit) throw filesMissingError();
      const top = await (await openProject(reader, commit.tree)).descend(release.dir, filesMissingError);
      const notFoundError = (path: string) => (): BerthError =>
        new BerthError({
          code: 'not_found',
          message: `Release ${release.number} of ${app.name} has no file ${quoted(path)}.`,
          fix: 'To list them',
          command: `files ${app.name}`,
        });
      return use({
        release,
        list: () => listFiles(git, repository, top.tree),
        file: (path) => openFile(top, path, notFoundError(path)),
        tarball() {
          const tar = sourceTar({ reader, tree: top.tree, maxBytes: limits.site, hazards: emptyHazards() });
          return pipeline(Readable.from(tar), createGzip({ level: 3 }), () => {});
        },
      });
    });
  };
}
