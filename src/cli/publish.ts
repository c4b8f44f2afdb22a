import { chooseServer } from '../client/profile.js';
import { openPublisher } from '../client/publisher.js';
import { BerthError, errorCode, errorMessage, UsageError } from '../lib/errors.js';
import { printable, printableJson } from '../lib/text.js';
import { formatBytes, minute } from '../lib/units.js';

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
const say = (line: string): void => void stderr.write(`${stderr.isTTY ? CLEAR_LINE : ''}${printable(line)}\n`);

function progressBar(): (sent: number, total: number) => void {
  let drawn = 0;
  return (sent, total) => {
    if (!stderr.isTTY || total === 0 || (sent < total && Date.now() - drawn < REDRAW_MS)) return;
    drawn = Date.now();
    const bar = '#'.repeat(Math.min(BAR_WIDTH, Math.round((BAR_WIDTH * sent) / total))).padEnd(BAR_WIDTH, '-');
    stderr.write(`${CLEAR_LINE}[${bar}] ${formatBytes(sent)} of ${formatBytes(total)}`);
  };
}

/** Runs `berth publish`. Only the URL goes to standard output. */
export async function publish(
  path: string,
  { name, server: named, watch, json, label: labels, ...flags }: PublishFlags,
): Promise<void> {
  const { env } = process;
  const server = await chooseServer(env, named);
  if (!server.token && !named)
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
    say,
    onProgress: progressBar(),
  });

  async function once(): Promise<void> {
    const done = await publisher.publish().catch((error: unknown) => {
      if (error instanceof BerthError) for (const line of (error.data.log as string[] | undefined) ?? []) say(line);
      throw error;
    });
    if (!done) return;
    for (const warning of done.warnings) say(`Warning: ${warning}`);
    say(`Published ${done.name}, release ${done.release}${done.expiresAt ? `, until ${minute(done.expiresAt)}` : ''}.`);
    if (done.claimCommand) say(`To keep it: ${done.claimCommand}`);
    console.log(json ? printableJson(done) : printable(done.url));
  }

  if (!watch) return once();
  say(`Watching ${publisher.root}. Ctrl-C stops.`);
  const complain = (error: unknown): void =>
    (error instanceof BerthError
      ? error.lines('')
      : [errorCode(error) === 'ENOENT' ? `Waiting for ${path} to come back.` : errorMessage(error)]
    ).forEach(say);
  await (await import('../client/watch.js')).onEachSave(publisher.root, once, complain);
}
