import { must, scratch, until } from '../support/run.js';

export const statusOf = async (server, name, path) => (await server.get(name, path, { secure: false })).status;

/** Waits until a site has expired or been removed. A request in flight at that moment is cut off, so errors are retried. */
export const untilGone = (server, name) =>
  until(async () => [404, 410].includes(await statusOf(server, name).catch(() => undefined)));

/** Clones a site's repository. The returned `git` runs in the clone, and rejects if the command fails. */
export async function cloneSite(user, name) {
  const folder = scratch();
  await must(user.git(['clone', '-q', user.remote(name), folder]));
  return { folder, git: (...args) => must(user.git(args, { cwd: folder })) };
}
