import { finished } from 'node:stream/promises';
import { splitLine } from '../../commands/framework/parse.js';
import type { GitService } from '../../deploy/push/git-service.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import type { CommandLogEntry } from '../../ops/monitoring/command-log.js';
import type { ClientSession } from './command-runner.js';

const GIT_COMMAND = /^git[- ](receive-pack|upload-pack|upload-archive|lfs-authenticate|lfs-transfer) (.*)$/s;
const MAX_PATH_BYTES = 4096;

export function isGitCommand(line: string): boolean {
  return GIT_COMMAND.test(line);
}

/** Extracts the app's name from a remote's path. `/blog`, `blog.git` and `~/blog/` all name blog. */
function parseAppName(argument: string): string {
  const [path = ''] = splitLine(argument, MAX_PATH_BYTES);
  const name = path.replace(/^\/?(~\/)?/, '').replace(/(\.git)?\/?$/, '');
  if (name) return name;
  throw new UsageError({ message: "The remote's URL has no site name.", fix: 'End it with a name, as in /blog.' });
}

/** Serves what a git client runs over SSH, and resolves to the exit status. */
export async function runGitCommand(
  line: string,
  { session, signIn }: Pick<ClientSession, 'session' | 'signIn'>,
  git: GitService,
  entry: CommandLogEntry,
): Promise<number> {
  const [, service = '', argument = ''] = GIT_COMMAND.exec(line) ?? [];
  entry.command = service === 'receive-pack' ? 'git push' : 'git fetch';
  if (service.startsWith('lfs')) {
    throw new BerthError({
      code: 'unsupported',
      message: 'Berth does not store Git LFS objects.',
      fix: "Commit the files themselves: git lfs migrate export --everything --include='*'",
    });
  }
  if (service === 'upload-archive') {
    throw new BerthError({
      code: 'unsupported',
      message: 'git archive --remote is not offered.',
      fix: 'Use git clone --depth 1.',
    });
  }

  const output = session.writable('stdout');
  const request = {
    name: parseAppName(argument),
    caller: entry.setCaller(await signIn()),
    client: { input: session.input, output, protocol: session.env.get('GIT_PROTOCOL'), signal: session.signal },
    progress: (text: string): void => void session.print('stderr', [text]),
  };
  try {
    if (await (service === 'receive-pack' ? git.push(request) : git.fetch(request))) return 0;
    entry.outcome = 'failed';
    return 1;
  } finally {
    await finished(output.end());
  }
}
