import type { Command } from '../../commands/framework/command.js';
import { type CommandParameter, syntaxOf } from '../../commands/framework/syntax.js';
import { UsageError } from '../../lib/errors.js';
import { closestMatch, quoted } from '../../lib/text/strings.js';

const MAX_TEXT_LENGTH = 32_000;
/** The values that a switch accepts. The empty string means true, so that a bare `?force` in a query turns it on. */
const BOOLEAN_VALUES: Record<string, boolean> = { '': true, true: true, 1: true, false: false, 0: false };
/** Maps other names that clients commonly send to the argument's real name. */
const PARAMETER_ALIASES: Record<string, string> = {
  scopes: 'scope',
  tags: 'tag',
  label: 'labels',
  path: 'as',
  filename: 'as',
  host: 'address',
};

/** Lists the positional parameters and flags that a command's schema accepts. */
export function commandParameters(command: Command): CommandParameter[] {
  const { positional, flags } = syntaxOf(command);
  return [...positional, ...flags.values()].filter(({ key }) => key in command.args.shape);
}

function asText(key: string, value: unknown): string {
  const isScalar = ['string', 'number', 'boolean'].includes(typeof value);
  if (isScalar && `${value}`.length <= MAX_TEXT_LENGTH && !`${value}`.includes('\0')) return `${value}`;
  throw new UsageError({
    message: `${quoted(key)} has an invalid value.`,
    fix: `Send a number, or up to ${MAX_TEXT_LENGTH} characters with no zero byte.`,
  });
}

/** Converts a value from a query string or JSON to the form that the command-line parser would produce. */
function coerce({ key, kind }: CommandParameter, value: unknown): unknown {
  if (kind === 'switch') {
    const parsed = Object.hasOwn(BOOLEAN_VALUES, asText(key, value)) ? BOOLEAN_VALUES[`${value}`] : undefined;
    if (parsed !== undefined) return parsed;
    throw new UsageError({ message: `${quoted(key)} cannot be ${quoted(`${value}`)}.`, fix: 'Send true or false.' });
  }
  const joined = (each: unknown): string =>
    [each]
      .flat()
      .map((part) => asText(key, part))
      .join();
  if (kind === 'value') return joined(value);
  const isPairs = typeof value === 'object' && value !== null && !Array.isArray(value);
  return isPairs
    ? Object.entries(value).map(([name, each]) => asText(key, `${name}=${joined(each ?? '')}`))
    : [value].flat().map((each) => asText(key, each));
}

/**
 * Validates named arguments against the command's schema. `fixed` holds the arguments that the route sets, which
 * `given` may repeat but not change.
 */
export function parseNamedArguments(
  command: Command,
  given: Record<string, unknown>,
  fixed: Record<string, unknown>,
): Record<string, unknown> {
  const parameters = new Map(commandParameters(command).map((parameter) => [parameter.key, parameter]));
  const values: Record<string, unknown> = {};
  for (const [name, value] of [...Object.entries(fixed), ...Object.entries(given)]) {
    const camel = name.replace(/[-_]([a-z])/g, (_, letter: string) => letter.toUpperCase());
    const parameter =
      parameters.get(camel) ??
      parameters.get(Object.hasOwn(PARAMETER_ALIASES, camel) ? (PARAMETER_ALIASES[camel] ?? '') : '');
    if (!parameter) {
      const settable = [...parameters.keys()].filter((key) => !Object.hasOwn(fixed, key));
      const suggestion = closestMatch(name, settable);
      const fix = suggestion ? `Did you mean '${suggestion}'?` : `It takes: ${settable.join(', ') || 'none'}.`;
      throw new UsageError({ message: `This route has no parameter ${quoted(name)}.`, fix });
    }
    const coerced = value === undefined || value === null ? undefined : coerce(parameter, value);
    if (Object.hasOwn(values, parameter.key) && `${values[parameter.key]}` !== `${coerced}`)
      throw new UsageError({
        message: `${quoted(name)} does not agree with the rest of the request.`,
        fix: 'Leave it out.',
      });
    values[parameter.key] = coerced;
  }
  const checked = command.args.safeParse(values);
  const [issue] = checked.error?.issues ?? [];
  if (!issue) return checked.data ?? {};
  const key = String(issue.path[0]);
  const message = values[key] === undefined ? `This needs '${key}'.` : `'${key}' ${issue.message}.`;
  throw new UsageError({ message, fix: `${key}: ${parameters.get(key)?.description}.` });
}
