import { mkdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { z } from 'zod';
import { type Environment, readSecretSetting, xdgFolder } from '../../config/config.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { ifPresent, writeDurably } from '../../lib/fs/files.js';
import { decodeText, quoted } from '../../lib/text/strings.js';

const SITE_SCHEMA = z.looseObject({ name: z.string(), claimToken: z.string().optional() });
const SERVER_SCHEMA = z.looseObject({
  token: z.string().optional(),
  /** The root certificate to trust, for a server that has its own CA. */
  ca: z.string().optional(),
  /** The site that each local path was last published as. */
  sites: z.record(z.string(), SITE_SCHEMA).default({}),
});
const PROFILE_SCHEMA = z.looseObject({
  version: z.literal(1),
  current: z.string().optional(),
  servers: z.record(z.string(), SERVER_SCHEMA),
});

type Profile = z.output<typeof PROFILE_SCHEMA>;
/** A server's URL, with what the client has saved about it. */
export type ServerProfile = z.output<typeof SERVER_SCHEMA> & { url: string };

export const profilePath = (env: Environment): string => join(xdgFolder(env.XDG_CONFIG_HOME, '.config'), 'client.json');

async function readProfile(env: Environment): Promise<Profile> {
  const bytes = await ifPresent(readFile(profilePath(env)));
  try {
    return bytes ? PROFILE_SCHEMA.parse(JSON.parse(decodeText(bytes))) : { version: 1, servers: {} };
  } catch {
    const message = `${profilePath(env)} is damaged, or from a newer Berth.`;
    throw new BerthError({ code: 'bad_setting', message, fix: "Fix or remove it, and run 'berth login'." });
  }
}

/**
 * Parses a server address into an origin. Plain HTTP is allowed only on loopback, so that a token never crosses a
 * network unencrypted.
 */
export function parseServerOrigin(text: string): string {
  const withScheme = text.includes('://') ? text : `https://${text}`;
  const url = URL.canParse(withScheme) ? new URL(withScheme) : undefined;
  const isLocal = /^(localhost|127\.[\d.]+|\[::1\])$/.test(url?.hostname ?? '');
  if (url?.protocol === 'https:' || (url?.protocol === 'http:' && isLocal)) return url.origin;
  throw new UsageError({
    message: `${quoted(text)} is not a valid server address.`,
    fix: 'Give a URL such as https://berth.example.com',
  });
}

/**
 * Returns the profile of the server to use: `requested`, or else BERTH_SERVER, or else the last one logged in to. Saved
 * tokens are looked up by URL, so each is sent only to the server that issued it.
 */
export async function chooseServer(env: Environment, requested: string | undefined): Promise<ServerProfile> {
  const { current, servers } = await readProfile(env);
  const address = requested || env.BERTH_SERVER || current;
  if (!address)
    throw new UsageError({ message: 'No server is known yet.', fix: "Run 'berth login HOST', or give --server URL." });
  const url = parseServerOrigin(address);
  return { sites: {}, ...servers[url], url, token: readSecretSetting(env, 'BERTH_TOKEN') || servers[url]?.token };
}

/** Updates a server's entry in the profile. The file holds tokens, so only its owner can read it. */
export async function saveServer(
  env: Environment,
  url: string,
  change: (saved: z.output<typeof SERVER_SCHEMA>) => void,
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
