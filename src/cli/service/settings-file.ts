import { isUtf8 } from 'node:buffer';
import { chmod, chown, mkdir, readFile } from 'node:fs/promises';
import { homedir, networkInterfaces } from 'node:os';
import { dirname, isAbsolute, join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { type Config, readConfig } from '../../config/config.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { ifPresent, writeDurably } from '../../lib/fs/files.js';
import type { SystemUser } from '../../lib/process/system-user.js';
import { editEnvFile, parseEnvFile } from './env-file.js';
import { SERVICE_HOME, SETTINGS_FILE } from './paths.js';

const HEADING = `# Berth's settings, secrets included. After a change: sudo berth setup --domain DOMAIN
# A line is NAME=VALUE. Put a value that has spaces, quotes or backslashes in single quotes.
`;

export type ServiceSettings = Record<string, string>;

/** The planned contents of the settings file. */
export interface SettingsPlan {
  text: string;
  settings: ServiceSettings;
  config: Config;
}

function defaultServiceSettings(): ServiceSettings {
  const hasIpv6 = Object.values(networkInterfaces()).some((all) => all?.some(({ family }) => family === 'IPv6'));
  return {
    // A listener on :: accepts IPv4 too.
    BERTH_HOST: hasIpv6 ? '::' : '0.0.0.0',
    BERTH_HTTP_PORT: '80',
    BERTH_HTTPS_PORT: '443',
    BERTH_SSH_PORT: '2222',
    BERTH_DATA: join(SERVICE_HOME, 'data'),
    BERTH_CACHE: join(SERVICE_HOME, 'cache'),
  };
}

async function readSettingsText(): Promise<string | undefined> {
  const bytes = await ifPresent(readFile(SETTINGS_FILE));
  if (!bytes || isUtf8(bytes)) return bytes?.toString();
  throw new BerthError({ code: 'bad_setting', message: `${SETTINGS_FILE} is not UTF-8.`, fix: 'Save it as UTF-8.' });
}

export async function readSettings(): Promise<ServiceSettings> {
  return parseEnvFile((await readSettingsText()) ?? '', SETTINGS_FILE);
}

/**
 * Returns a setting's value as an absolute path, or undefined if the value is not a relative path. `readConfig`
 * resolves paths itself, so a value is known to be a path if making it absolute produces the same configuration.
 */
function toAbsolutePath(settings: ServiceSettings, name: string): string | undefined {
  const value = settings[name];
  if (!value || isAbsolute(value) || !name.startsWith('BERTH_')) return undefined;
  const path = resolve(value.replace(/^~(?=\/|$)/, homedir()));
  const isEquivalent = (other: string): boolean => {
    try {
      return isDeepStrictEqual(readConfig({ ...settings, [name]: other }), readConfig(settings));
    } catch {
      return false;
    }
  };
  // The second test rules out a variable that Berth ignores, for which any value gives the same configuration.
  return isEquivalent(path) && !isEquivalent(join(path, 'other')) ? path : undefined;
}

/** Applies flags on top of the settings file, fills in defaults, and validates the result. It writes nothing. */
export async function planSettings(flags: ServiceSettings): Promise<SettingsPlan> {
  const before = (await readSettingsText()) ?? HEADING;
  const given = { ...parseEnvFile(before, SETTINGS_FILE), ...flags };
  const changes = {
    ...flags,
    ...Object.fromEntries(Object.entries(defaultServiceSettings()).filter(([name]) => !given[name])),
  };
  const merged = { ...given, ...changes };
  const config = readConfig(merged);
  if (config.domain === 'localhost') {
    throw new UsageError({
      message: 'A service needs a domain that points at this host.',
      fix: "Give one, as in --domain berth.example.com. For this machine alone, run 'berth serve'.",
    });
  }

  for (const [name, value] of Object.entries(merged)) {
    if (name in flags && /\p{Cc}/u.test(value))
      throw new UsageError({ message: `${name} cannot hold a control character.`, fix: 'Leave it out.' });
    // Make relative paths absolute, because the service has a different home and working folder from the caller.
    const path = toAbsolutePath(merged, name);
    if (!path) continue;
    if (!(name in flags))
      throw new UsageError({ message: `${name} in ${SETTINGS_FILE} is a relative path.`, fix: 'Start it with /.' });
    changes[name] = path;
  }
  return { text: editEnvFile(before, SETTINGS_FILE, changes), settings: { ...merged, ...changes }, config };
}

export async function writeSettings(text: string, { gid }: SystemUser): Promise<void> {
  await mkdir(dirname(SETTINGS_FILE), { recursive: true, mode: 0o755 });
  if (text !== (await readSettingsText())) await writeDurably(SETTINGS_FILE, text);
  await chown(SETTINGS_FILE, 0, gid);
  await chmod(SETTINGS_FILE, 0o640);
}
