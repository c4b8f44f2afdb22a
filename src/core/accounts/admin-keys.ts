import { readFile, stat } from 'node:fs/promises';
import type { Logger } from 'pino';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { ifPresent } from '../../lib/fs/files.js';
import { watchFiles } from '../../lib/fs/watch-files.js';
import { contentLines, decodeText } from '../../lib/text/strings.js';
import { parsePublicKey } from './public-key.js';

const MAX_FILE_BYTES = 1e6;

/** The administrator keys in the BERTH_ADMIN_KEYS file, reloaded whenever the file changes. */
export interface AdminKeys {
  fingerprints(): ReadonlySet<string>;
  close(): Promise<void>;
}

function parseAuthorizedKeys(bytes: Buffer): { fingerprints: Set<string>; problems: string[] } {
  const fingerprints = new Set<string>();
  const problems: string[] = [];
  for (const { number, text } of contentLines(decodeText(bytes))) {
    try {
      // Reject a line that starts with authorized_keys options, such as `from=`. They restrict the key, so ignoring
      // them would grant more access than the operator intended.
      if (/^(?!ssh-|ecdsa-|sk-).*\s(ssh|ecdsa)-\S+\s+AAAA/.test(text))
        throw new Error('Key options are not supported.');
      fingerprints.add(parsePublicKey(text.replace(/\s+/g, ' ')).fingerprint);
    } catch (error) {
      problems.push(`line ${number} is skipped. ${errorMessage(error)}`);
    }
  }
  return { fingerprints, problems };
}

/** Loads the administrator keys from `path` and watches the file. With no path, the set is empty. */
export async function watchAdminKeys({ path, log }: { path: string | undefined; log: Logger }): Promise<AdminKeys> {
  let fingerprints = new Set<string>();
  if (!path) return { fingerprints: () => fingerprints, close: async () => {} };

  const stats = await ifPresent(stat(path));
  if (!stats?.isFile() || stats.size > MAX_FILE_BYTES) {
    throw new BerthError({
      code: 'bad_setting',
      message: `BERTH_ADMIN_KEYS names ${path}, which is not a file of at most 1 MB.`,
      fix: 'Point it at a file of public keys, one on each line, such as ~/.ssh/authorized_keys.',
    });
  }

  const queue = createKeyedQueue();
  const load = (): Promise<void> =>
    queue.run(path, async () => {
      const parsed = parseAuthorizedKeys((await ifPresent(readFile(path))) ?? Buffer.alloc(0));
      fingerprints = parsed.fingerprints;
      for (const problem of parsed.problems.slice(0, 20)) log.warn(`${path}: ${problem}`);
      log.info({ keys: fingerprints.size }, 'read the administrator keys');
    });
  const logError = (error: unknown): void => log.error({ err: error }, 'could not read the administrator keys');

  const close = await watchFiles([path], () => load().catch(logError), logError);
  await load();
  return { fingerprints: () => fingerprints, close };
}
