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
  /** The root certificate to trust, for a server that has its own CA. */
  ca: z.string().optional(),
  /** The site that each local path was last published as. */
  sites: z.record(z.string(), SITE).default({}),
});
const PROFILE = z.looseObject({
  version: z.literal(1),
  current: z.string().optional(),
  servers: z.record(z.string(), SERVER),
});

type Profile = z.output<typeof PROFILE>;
/** A server's URL, with what the client has saved about it. */
export type Server = z.output<typeof SERVER> & { url: string };

export const profilePath = (env: Environment): string => join(xdgFolder(env.XDG_CONFIG_HOME, '.config'), 'client.json');

async function readProfile(env: Environment): Promise<Profile> {
  const bytes = await ifPresent(readFile(profilePath(env)));
  try {
    return bytes ? PROFILE.parse(JSON.parse(decodeText(bytes))) : { version: 1, servers: {} };
  } catch {
    const message = `${profilePath(env)} is damaged, or from a newer Berth.`;
    throw new BerthError({ code: 'bad_setting', message, fix: "Fix or remove it, and run 'berth login'." });
  }
}

/**
 * Parses a server address into an origin. Plain HTTP is allowed only on loopback, so that a token never crosses a
 * network unencrypted.
 */
export function originOf(text: string): string {
  const whole = text.includes('://') ? text : `https://${text}`;
  const url = URL.canParse(whole) ? new URL(whole) : undefined;
  const isLocal = /^(localhost|127\.[\d.]+|\[::1\])$/.test(url?.hostname ?? '');
  if (url?.protocol === 'https:' || (url?.protocol === 'http:' && isLocal)) return url.origin;
  throw new UsageError({
    message: `${quoted(text)} is not a valid server address.`,
    fix: 'Give a URL such as https://berth.example.com',
  });
}

/**
 * Returns the named server, or else BERTH_SERVER, or else the last one logged in to. A saved token is sent only to the
 * server that issued it.
 */
export async function chooseServer(env: Environment, named: string | undefined): Promise<Server> {
  const { current, servers } = await readProfile(env);
  const given = named || env.BERTH_SERVER || current;
  if (!given)
    throw new UsageError({ message: 'No server is known yet.', fix: "Run 'berth login HOST', or give --server URL." });
  const url = originOf(given);
  return { sites: {}, ...servers[url], url, token: secretFrom(env, 'BERTH_TOKEN') || servers[url]?.token };
}

/** Updates a server's entry in the profile. The file holds tokens, so only its owner can read it. */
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
