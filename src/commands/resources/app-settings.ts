import { z } from 'zod';
import { UsageError } from '../../lib/errors.js';
import { closestMatch, pathSegments, quoted } from '../../lib/text/strings.js';
import { parseDuration } from '../../lib/text/units.js';
import { isBranchName } from '../../storage/git/ref-names.js';
import { downloadLimitArg, expiryArg, tagsArg } from '../framework/arguments.js';

/** The settings that the `set` command accepts, keyed by the names that users type. */

const MAX_VALUE_LENGTH = 255;

export const KV_AUDIENCES = ['visitors', 'members', 'deployers'] as const;
const audience = z.enum(KV_AUDIENCES, { error: 'visitors, members or deployers' });

const SETTINGS = {
  branch: z.string().refine(isBranchName, { error: 'the name of a git branch' }),
  dir: z
    .string()
    .refine((path) => !/\p{Cc}/u.test(path) && !path.split('/').includes('..'), {
      error: 'a folder inside the repository',
    })
    .transform((path) => path && (pathSegments(path).join('/') || '.')),
  spa: z.stringbool({ error: 'true or false' }),
  viewer: z.stringbool({ error: 'true or false' }),
  downloads: downloadLimitArg,
  kv: z.stringbool({ error: 'on or off' }),
  'kv-read': audience,
  'kv-write': audience,
  proxy: z.stringbool({ error: 'on or off' }),
  stats: z
    .string()
    .transform((text) => ({ true: 'on', false: 'off' })[text] ?? text)
    .pipe(z.enum(['off', 'on', 'public'], { error: 'off, on or public' })),
  expires: expiryArg,
  labels: z
    .string()
    .transform((text) =>
      text
        .split(',')
        .map((label) => label.trim())
        .filter(Boolean),
    )
    .pipe(tagsArg('').unwrap()),
  previews: z.stringbool({ error: 'true or false' }),
  llm: z.stringbool({ error: 'on or off' }),
  'llm-builds': z.stringbool({ error: 'on or off' }),
  'llm-previews': z.stringbool({ error: 'on or off' }),
  billing: z.string().min(1, { error: 'one of your keys' }),
  sleep: z
    .string()
    .transform((text) => (/^(off|never|false|)$/.test(text) ? null : (parseDuration(text) ?? 0)))
    .refine((seconds) => seconds === null || (seconds > 0 && seconds <= 30 * 86_400), {
      error: 'off, or a time up to 30d such as 15m',
    }),
};
export const SETTING_KEYS = Object.keys(SETTINGS);

export type ParsedSettings = { [Key in keyof typeof SETTINGS]?: z.output<(typeof SETTINGS)[Key]> };

/** Parses KEY=VALUE arguments, and throws a UsageError for an unknown key or an invalid value. */
export function parseSettings(pairs: string[]): ParsedSettings {
  const settings: Record<string, unknown> = {};
  for (const pair of pairs) {
    const [, key, value = ''] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
    if (!key) throw new UsageError({ message: `${quoted(pair)} is not KEY=VALUE.`, fix: 'For example: spa=true' });
    if (!SETTING_KEYS.includes(key)) {
      const suggestion = closestMatch(key, SETTING_KEYS);
      throw new UsageError({
        message: `There is no setting ${quoted(key)}.`,
        fix: suggestion ? `Did you mean '${suggestion}'?` : `The settings are: ${SETTING_KEYS.join(', ')}.`,
      });
    }
    const parsed = SETTINGS[key as keyof typeof SETTINGS].safeParse(value);
    const requirement =
      value.length > MAX_VALUE_LENGTH ? `at most ${MAX_VALUE_LENGTH} characters` : parsed.error?.issues[0]?.message;
    if (requirement)
      throw new UsageError({
        message: `${key} cannot be ${quoted(value)}.`,
        fix: `It ${/^(must|can) /.test(requirement) ? requirement : `must be ${requirement}`}.`,
      });
    settings[key] = parsed.data;
  }
  return settings;
}
