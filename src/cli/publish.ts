import { BerthError, errorCode, errorMessage, UsageError } from '../lib/errors.js';
import { printable, printableJson } from '../lib/text/strings.js';
import { formatBytes, formatUtcMinute } from '../lib/text/units.js';
import { chooseServer } from './client/profile.js';
import { openPublisher } from './client/publisher.js';

const BAR_WIDTH = 30;
const REDRAW_MS = 100;
const CLEAR_LINE = '\r\x1b[K';

export interface PublishFlags {
  name?: string;
  server?: string;
  watch?: boolean;
  json?: boolean;
  message?: string;
  private?: boolean;
  spa?: boolean;
  expires?: string;
  downloads?: string;
  label?: string[];
  allowSecrets?: boolean;
}

const { stderr } = process;
const progress = (line: string): void => void stderr.write(`${stderr.isTTY ? CLEAR_LINE : ''}${printable(line)}\n`);

function progressBar(): (sent: number, total: number) => void {
  let lastDrawnAt = 0;
  return (sent, total) => {
    if (!stderr.isTTY || total === 0 || (sent < total && Date.now() - lastDrawnAt < REDRAW_MS)) return;
    lastDrawnAt = Date.now();
    const bar = '#'.repeat(Math.min(BAR_WIDTH, Math.round((BAR_WIDTH * sent) / total))).padEnd(BAR_WIDTH, '-');
    stderr.write(`${CLEAR_LINE}[${bar}] ${formatBytes(sent)} of ${formatBytes(total)}`);
  };
}

/** Runs `berth publish`. Only the URL goes to standard output. */
export async function runPublish(
  path: string,
  { name, server: serverUrl, watch, json, label: labels, ...flags }: PublishFlags,
): Promise<void> {
  const { env } = process;
  const server = await chooseServer(env, serverUrl);
  if (!server.token && !serverUrl)
    throw new UsageError({
      message: `There is no token for ${server.url}.`,
      fix: "Run 'berth login', or set BERTH_TOKEN. To publish for everyone to see, without an account, give --server.",
    });
  const publisher = await openPublisher({
    env,
    server,
    path,
    name,
    options: { ...flags, labels },
    progress,
    onProgress: progressBar(),
  });

  async function publishOnce(): Promise<void> {
    const result = await publisher.publish().catch((error: unknown) => {
      if (error instanceof BerthError)
        for (const line of (error.data.log as string[] | undefined) ?? []) progress(line);
      throw error;
    });
    if (!result) return;
    for (const warning of result.warnings) progress(`Warning: ${warning}`);
    progress(
      `Published ${result.name}, release ${result.release}${result.expiresAt ? `, until ${formatUtcMinute(result.expiresAt)}` : ''}.`,
    );
    if (result.claimCommand) progress(`To keep it: ${result.claimCommand}`);
    console.log(json ? printableJson(result) : printable(result.url));
  }

  if (!watch) return publishOnce();
  progress(`Watching ${publisher.root}. Ctrl-C stops.`);
  const reportError = (error: unknown): void =>
    (error instanceof BerthError
      ? error.lines('')
      : [errorCode(error) === 'ENOENT' ? `Waiting for ${path} to come back.` : errorMessage(error)]
    ).forEach(progress);
  await (await import('./client/watch.js')).watchAndRun(publisher.root, publishOnce, reportError);
}
