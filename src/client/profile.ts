import { mkdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { type Environment, secretFrom, xdgFolder } from '../lib/config.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { ifPresent, writeDurably } from '../lib/files.js';
import { decodeText, quoted } from '../lib/text.js';

const SITE = z.looseObject({ name: z.string(), claimToken: z.string().optional() });
const SERVER = z.looseObject({
  token: z.string().optional(),
  /** The root to trust, for a server with a CA of its own. */
  ca: z.string().optional(),
  /** What each local path was last published as. */
  sites: z.record(z.string(), SITE).default({}),
});
const PROFILE = z.looseObject({
  version: z.literal(1),
  current: z.string().optional(),
  servers: z.record(z.string(), SERVER),
});

type Profile = z.output<typeof PROFILE>;
export type Server = z.output<typeof SERVER> & { url: string };

export const profilePath = (env: Environment): string => join(xdgFolder(env.XDG_CONFIG_HOME, '.config'), 'client.json');

async function readProfile(env: Environment): Promise<Profile> {
  const bytes = await ifPresent(readFile(profilePath(env)));
  try {
    return bytes ? PROFILE.parse(JSON.parse(decodeText(bytes))) : { version: 1, servers: {} };
  } catch {
    const message = `${profilePath(env)} is damaged, or from a newer Berth.`;
    throw new BerthError({ code: 'bad_setting', message, fix: "Mend or remove it, and run 'berth login'." });
  }
}

/** A token must not cross a network in the clear. */
export function originOf(text: string): string {
  const whole = text.includes('://') ? text : `https://${text}`;
  const url = URL.canParse(whole) ? new URL(whole) : undefined;
  const isLocal = /^(localhost|127\.[\d.]+|\[::1\])$/.test(url?.hostname ?? '');
  if (url?.protocol === 'https:' || (url?.protocol === 'http:' && isLocal)) return url.origin;
  throw new UsageError({
    message: `${quoted(text)} cannot be a server.`,
    fix: 'Give a URL such as https://berth.example.com',
  });
}

/** The one named, or else the one that was last logged in to. A saved token goes only to the server that gave it. */
export async function chooseServer(env: Environment, named: string | undefined): Promise<Server> {
  const { current, servers } = await readProfile(env);
  const given = named || env.BERTH_SERVER || current;
  if (!given)
    throw new UsageError({ message: 'No server is known yet.', fix: "Run 'berth login HOST', or give --server URL." });
  const url = originOf(given);
  return { sites: {}, ...servers[url], url, token: secretFrom(env, 'BERTH_TOKEN') || servers[url]?.token };
}

/** The file is its owner's alone, since it holds tokens. */
export async function saveServer(
  env: Environment,
  url: string,
  change: (saved: z.output<typeof SERVER>) => void,
  makeCurrent = false,
): Promise<void> {
  const profile = await readProfile(env);
  const saved = profile.servers[url] ?? { sites: {} };
  change(saved);
  const changed = {
    ...profile,
    current: makeCurrent ? url : profile.current,
    servers: { ...profile.servers, [url]: saved },
  };
  await mkdir(dirname(profilePath(env)), { recursive: true, mode: 0o700 });
  await writeDurably(profilePath(env), `${JSON.stringify(changed, undefined, 2)}\n`, 0o600);
}
