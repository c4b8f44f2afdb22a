import { z } from 'zod';
import { parseUsd } from '../../lib/text/money.js';
import { formatDuration, parseDuration, parseMib } from '../../lib/text/units.js';
import type { MachineSize } from '../../machines/index.js';

/** Argument schemas that several commands share. */

const existingName = (description: string) => z.string().meta({ label: 'NAME', complete: 'name', description });

export const nameArg = existingName('The name of a site, app or machine');
export const appNameArg = existingName('The name of a site or app');
export const machineNameArg = existingName('The name of a machine');

export const newNameArg = z
  .string()
  .meta({ label: 'NAME', description: 'A new name: lower-case letters and digits, with single hyphens between them' });

export const accountArg = z
  .string()
  .meta({ label: 'HANDLE', description: "The account's name (its handle), or the fingerprint of one of its SSH keys" });

/** A boolean flag that is off by default. */
export function flag(description: string, short?: string): z.ZodDefault<z.ZodBoolean> {
  return z.boolean().default(false).meta({ description, short });
}

export function wholeNumber(max: number): z.ZodCoercedNumber {
  const error = `must be a whole number from 1 to ${max}`;
  return z.coerce.number({ error }).int({ error }).min(1, { error }).max(max, { error });
}

/** The `--limit` flag of a command that lists things. */
export function limitArg(noun: string, defaultValue: number, max: number): z.ZodDefault<z.ZodCoercedNumber> {
  const description = `How many ${noun} to show (default ${defaultValue}, at most ${max})`;
  return wholeNumber(max).default(defaultValue).meta({ label: 'N', short: 'n', description });
}

/** How long a code or token stays valid, such as 15m or 7d. Parses to seconds. */
export function lifetimeArg(defaultValue: string, maxSeconds: number): z.ZodType<number, string | undefined> {
  const max = formatDuration(maxSeconds);
  const error = `must be a time such as 15m, 12h or 7d, and at most ${max}`;
  return z
    .string()
    .default(defaultValue)
    .meta({ label: 'TIME', description: `How long it stays valid (default ${defaultValue}, at most ${max})` })
    .transform((text) => parseDuration(text) ?? 0)
    .refine((seconds) => seconds > 0 && seconds <= maxSeconds, { error });
}

export const labelArg = z
  .string()
  .max(100, { error: 'can have at most 100 characters' })
  .optional()
  .meta({ label: 'TEXT', description: 'A label to identify it by' });

export const stdinArg = z
  .literal('-', { error: 'is the only supported source: send the file on standard input' })
  .optional()
  .meta({ label: '-', description: 'Read an archive from standard input' });

export const MAX_TAGS = 20;
/** One day more than the longest expiry, 3650d, so that exactly 3650d passes the `<` check in `expiryArg`. */
const MAX_EXPIRY_MS = 3651 * 86_400_000;

export function tagsArg(description: string): z.ZodDefault<z.ZodArray<z.ZodString>> {
  const tag = z.string().regex(/^\w[\w.:=/-]{0,62}$/, { error: 'must be up to 63 letters, digits and _ . : = / -' });
  return z
    .array(tag)
    .max(MAX_TAGS, { error: `can be given at most ${MAX_TAGS} times` })
    .default([])
    .meta({ label: 'TAG', description });
}

/** A size such as 512M or 20G, parsed to MiB. A number with no unit is read in `defaultUnit`. */
export function mebibytesArg(
  defaultUnit: 'M' | 'G',
  description: string,
): z.ZodType<number | undefined, string | undefined> {
  return z
    .string()
    .transform((text) => parseMib(text, defaultUnit) ?? -1)
    .refine((mib) => mib >= 0 && mib <= 2 ** 30, { error: 'must be a size such as 512M or 20G' })
    .optional()
    .meta({ label: 'SIZE', description });
}

export const sizeFlags = {
  cpus: wholeNumber(1024).optional().meta({ label: 'N', description: 'Number of CPUs' }),
  memory: mebibytesArg('M', 'Memory, such as 512M or 2G; a plain number means MiB'),
  disk: mebibytesArg('G', 'Disk size, such as 20G; a plain number means GiB'),
};

export function sizeFromFlags({
  cpus,
  memory,
  disk,
}: {
  cpus?: number;
  memory?: number;
  disk?: number;
}): Partial<MachineSize> {
  return { cpus, memoryMib: memory, diskMib: disk };
}

/** An amount in dollars. Parses to billionths of a dollar. */
export const usdArg = z
  .string()
  .transform((text) => parseUsd(text) ?? -1n)
  .refine((amount) => amount >= 0n, { error: 'must be dollars, such as 5 or 0.25, with up to nine decimals' });

/** A comma-separated list of LLM model names, in which `*` is a wildcard. Parses to an array. */
export const modelPatternsArg = z
  .string()
  .transform((text) => text.split(','))
  .refine((patterns) => patterns.length <= 50 && patterns.every((each) => /^[!-~]{1,200}$/.test(each)), {
    error: 'must be up to 50 names, separated by commas with no spaces',
  });

/** Wraps a schema so that the flag also accepts 'none', which parses to null. */
export function orNone<T>(
  schema: z.ZodType<T>,
  label: string,
  description: string,
): z.ZodType<T | null | undefined, string | undefined> {
  return z
    .string()
    .transform((text, context) => {
      const parsed = text === 'none' ? undefined : schema.safeParse(text);
      if (parsed?.error)
        context.addIssue({ code: 'custom', message: `${parsed.error.issues[0]?.message}, or be 'none'` });
      return parsed?.data ?? null;
    })
    .optional()
    .meta({ label, description });
}

/** A duration after which a site expires. Parses to the expiry date, or to null for no expiry. */
export const expiryArg = z
  .string()
  .transform((text) =>
    /^(never|none|off|)$/.test(text) ? null : new Date(Date.now() + (parseDuration(text) || Number.NaN) * 1000),
  )
  .refine((time) => time === null || time.getTime() < Date.now() + MAX_EXPIRY_MS, {
    error: 'must be a time such as 12h or 7d, up to 3650d, or never',
  })
  .meta({
    label: 'TIME',
    description:
      "Stop serving the site after this long, such as 7d (visitors get 410 Gone); 'never' removes the expiry",
  });

/** A download limit. Parses to null for no limit. */
export const downloadLimitArg = z
  .string()
  .transform((text) => (/^(off|none|)$/.test(text) ? null : /^\d{1,9}$/.test(text) ? Number(text) : 0))
  .refine((limit) => limit !== 0, { error: 'must be a whole number from 1 up, or off' })
  .meta({ label: 'N', description: 'How many times each file can be downloaded' });

export const singleFileArg = z
  .string()
  .optional()
  .meta({ label: 'PATH', description: 'Treat the input as a single file with this name' });

export const allowSecretsFlag = flag('Publish files even if they appear to contain a private key or credential');
