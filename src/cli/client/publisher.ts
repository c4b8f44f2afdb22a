import { realpath } from 'node:fs/promises';
import type { PublishResult } from '../../commands/publish/publish-commands.js';
import type { Environment } from '../../config/config.js';
import { BerthError, errorCode, UsageError } from '../../lib/errors.js';
import { ifPresent } from '../../lib/fs/files.js';
import { type ApiClient, createApiClient } from './api-client.js';
import { createFileScanner } from './local-files.js';
import { type ServerProfile, saveServer } from './profile.js';
import { asSingleArchive, type ClientPublishOptions, type ClientUpload, sendArchive, sendFiles } from './upload.js';

/** The error codes that mean a file changed between being hashed and being sent. */
const FILE_CHANGED_CODES = ['wrong_hash', 'wrong_offset', 'missing_content', 'ENOENT'];
const MAX_ATTEMPTS = 3;

/** Publishes one local path. It can be used repeatedly, as in watch mode. */
export interface Publisher {
  root: string;
  /** Publishes the path. Resolves to undefined if no file has changed since the last call. */
  publish(): Promise<PublishResult | undefined>;
}

interface PublisherOptions extends Pick<ClientUpload, 'onProgress'> {
  env: Environment;
  server: ServerProfile;
  path: string;
  name: string | undefined;
  options: ClientPublishOptions;
  progress(line: string): void;
}

export async function openPublisher({
  env,
  server,
  path,
  name: requestedName,
  options,
  progress,
  onProgress,
}: PublisherOptions): Promise<Publisher> {
  const root = await ifPresent(realpath(path));
  if (!root) throw new UsageError({ message: `There is nothing at ${path}.`, fix: 'Name a folder or a file.' });
  const scan = createFileScanner(root);
  const anonymous = !server.token;
  let site = server.sites[root];
  let lastPublishedFiles: string | undefined;
  // Without an account, the only name that can be published to is that of the anonymous site whose claim token was
  // saved for this path.
  const nameNeedingToken =
    site?.claimToken && (requestedName ?? site.name) === site.name ? undefined : (requestedName ?? site?.name);
  if (anonymous && nameNeedingToken !== undefined)
    throw new UsageError({
      message: `There is no token for ${server.url}, so nothing can be published as ${nameNeedingToken}.`,
      fix: "Run 'berth login', or set BERTH_TOKEN.",
    });

  /**
   * Moves a site that was published anonymously into the user's account. Errors are ignored: the user may already have
   * claimed the site over SSH, and if someone else has, the publish that follows fails anyway.
   */
  async function claim(api: ApiClient, { name, claimToken }: NonNullable<typeof site>): Promise<void> {
    await api.send({ method: 'POST', path: '/exec', json: { command: `claim ${claimToken}` } }).then(
      () => progress(`${name} was published without an account, and is now yours.`),
      () => {},
    );
  }

  async function attempt(root: string): Promise<PublishResult | undefined> {
    const files = await scan();
    if (JSON.stringify(files) === lastPublishedFiles) return undefined;
    if (files.length === 0)
      throw new BerthError({
        code: 'no_files',
        message: `${path} has no files to publish.`,
        fix: 'Check its .berthignore or .gitignore.',
      });
    const api = createApiClient({ ...server, token: server.token ?? site?.claimToken }, progress);
    try {
      if (!anonymous && site?.claimToken && (requestedName ?? site.name) === site.name) await claim(api, site);
      const appOfToken = async (): Promise<string | undefined> =>
        (await api.send<{ app: string | null }>({ method: 'GET', path: '/whoami' })).body.app ?? undefined;
      const name = anonymous ? site?.claimToken && site.name : (requestedName ?? site?.name ?? (await appOfToken()));
      const upload = { api, name, files, options, anonymous, onProgress };
      const archive = asSingleArchive(files, root);
      const published = await (archive ? sendArchive(upload, archive) : sendFiles(upload));
      const savedSite = {
        name: published.name,
        claimToken: anonymous ? (published.claimToken ?? site?.claimToken) : undefined,
      };
      if (site?.name !== savedSite.name || site.claimToken !== savedSite.claimToken)
        await saveServer(env, server.url, ({ sites }) => Object.assign(sites, { [root]: savedSite }));
      [site, lastPublishedFiles] = [savedSite, JSON.stringify(files)];
      return published;
    } finally {
      await api.dispatcher.destroy();
    }
  }

  return {
    root,
    async publish() {
      for (let attempts = 1; ; attempts++) {
        try {
          return await attempt(root);
        } catch (error) {
          if (errorCode(error) === 'unauthorized' && anonymous && site) {
            progress(
              `${site.name} has expired or been claimed, so this makes another site. If it is yours, run 'berth login'.`,
            );
            site = undefined;
          } else if (attempts === MAX_ATTEMPTS || !FILE_CHANGED_CODES.includes(errorCode(error) ?? '')) throw error;
        }
      }
    },
  };
}
