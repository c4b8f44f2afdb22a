import { z } from 'zod';
import { formatDuration, parseDuration } from '../lib/units.js';

/** The kinds of argument that several commands share. */

export const yourName = z.string().meta({ label: 'NAME', complete: 'name', description: 'One of your names' });

export const newName = z
  .string()
  .meta({ label: 'NAME', description: 'Lower-case letters and digits, with single hyphens' });

export const account = z
  .string()
  .meta({ label: 'HANDLE', description: "A handle, or the fingerprint of one of the account's keys" });

export function flag(description: string, short?: string): z.ZodDefault<z.ZodBoolean> {
  return z.boolean().default(false).meta({ description, short });
}

export function wholeNumber(most: number): z.ZodCoercedNumber {
  const error = `must be a whole number from 1 to ${most}`;
  return z.coerce.number({ error }).int({ error }).min(1, { error }).max(most, { error });
}

export function howMany(what: string, usual: number, most: number): z.ZodDefault<z.ZodCoercedNumber> {
  const description = `How many ${what} to show (default ${usual}, at most ${most})`;
  return wholeNumber(most).default(usual).meta({ label: 'N', short: 'n', description });
}

/** Comes out as seconds. */
export function lifetime(usual: string, mostSeconds: number): z.ZodType<number, string | undefined> {
  const most = formatDuration(mostSeconds);
  const error = `must be a time such as 15m, 12h or 7d, and at most ${most}`;
  return z
    .string()
    .default(usual)
    .meta({ label: 'TIME', description: `How long it works (default ${usual}, at most ${most})` })
    .transform((text) => parseDuration(text) ?? 0)
    .refine((seconds) => seconds > 0 && seconds <= mostSeconds, { error });
}
