import { realpath } from 'node:fs/promises';
import type { Published } from '../commands/publish-commands.js';
import type { Environment } from '../lib/config.js';
import { BerthError, errorCode, UsageError } from '../lib/errors.js';
import { ifPresent } from '../lib/files.js';
import { type ApiClient, createApiClient } from './api-client.js';
import { type Server, saveServer } from './profile.js';
import { createScan } from './scan.js';
import { loneArchive, type Options, type Sending, sendArchive, sendFiles } from './send-files.js';

/** The error codes that mean a file changed between being hashed and being sent. */
const RACED = ['wrong_hash', 'wrong_offset', 'missing_content', 'ENOENT'];
const TRIES = 3;

/** Publishes one local path. It can be used repeatedly, as in watch mode. */
export interface Publisher {
  root: string;
  /** Publishes the path. Resolves to undefined if no file has changed since the last call. */
  publish(): Promise<Published | undefined>;
}

interface Wanted extends Pick<Sending, 'onProgress'> {
  env: Environment;
  server: Server;
  path: string;
  name: string | undefined;
  options: Options;
  say(line: string): void;
}

export async function openPublisher({
  env,
  server,
  path,
  name: named,
  options,
  say,
  onProgress,
}: Wanted): Promise<Publisher> {
  const root = await ifPresent(realpath(path));
  if (!root) throw new UsageError({ message: `There is nothing at ${path}.`, fix: 'Name a folder or a file.' });
  const scan = createScan(root);
  const anonymous = !server.token;
  let site = server.sites[root];
  let last: string | undefined;
  const owned = site?.claimToken && (named ?? site.name) === site.name ? undefined : (named ?? site?.name);
  if (anonymous && owned !== undefined)
    throw new UsageError({
      message: `There is no token for ${server.url}, so nothing can be published as ${owned}.`,
      fix: "Run 'berth login', or set BERTH_TOKEN.",
    });

  /**
   * Claims an anonymous site for the account. Errors are ignored: it may already have been claimed over SSH, and
   * publishing fails if it belongs to someone else.
   */
  async function claim(api: ApiClient, { name, claimToken }: NonNullable<typeof site>): Promise<void> {
    await api.send({ method: 'POST', path: '/exec', json: { command: `claim ${claimToken}` } }).then(
      () => say(`${name} was published without an account, and is now yours.`),
      () => {},
    );
  }

  async function attempt(root: string): Promise<Published | undefined> {
    const files = await scan();
    if (JSON.stringify(files) === last) return undefined;
    if (files.length === 0)
      throw new BerthError({
        code: 'no_files',
        message: `${path} has no files to publish.`,
        fix: 'Check its .berthignore or .gitignore.',
      });
    const api = createApiClient({ ...server, token: server.token ?? site?.claimToken }, say);
    try {
      if (!anonymous && site?.claimToken && (named ?? site.name) === site.name) await claim(api, site);
      const onlyApp = async (): Promise<string | undefined> =>
        (await api.send<{ app: string | null }>({ method: 'GET', path: '/whoami' })).body.app ?? undefined;
      const name = anonymous ? site?.claimToken && site.name : (named ?? site?.name ?? (await onlyApp()));
      const sending = { api, name, files, options, anonymous, onProgress };
      const archive = loneArchive(files, root);
      const done = await (archive ? sendArchive(sending, archive) : sendFiles(sending));
      const now = { name: done.name, claimToken: anonymous ? (done.claimToken ?? site?.claimToken) : undefined };
      if (site?.name !== now.name || site.claimToken !== now.claimToken)
        await saveServer(env, server.url, ({ sites }) => Object.assign(sites, { [root]: now }));
      [site, last] = [now, JSON.stringify(files)];
      return done;
    } finally {
      await api.dispatcher.destroy();
    }
  }

  return {
    root,
    async publish() {
      for (let tries = 1; ; tries++) {
        try {
          return await attempt(root);
        } catch (error) {
          if (errorCode(error) === 'unauthorized' && anonymous && site) {
            say(
              `${site.name} has expired or been claimed, so this makes another site. If it is yours, run 'berth login'.`,
            );
            site = undefined;
          } else if (tries === TRIES || !RACED.includes(errorCode(error) ?? '')) throw error;
        }
      }
    },
  };
}
