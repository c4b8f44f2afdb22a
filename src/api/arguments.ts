import type { Command } from '../commands/command.js';
import { type Parameter, syntaxOf } from '../commands/syntax.js';
import { UsageError } from '../lib/errors.js';
import { nearest, quoted } from '../lib/text.js';

const MAX_TEXT_LENGTH = 32_000;
const TRUTH: Record<string, boolean> = { '': true, true: true, 1: true, false: false, 0: false };
/** Alternative names that clients commonly use for some arguments in JSON. */
const OTHER_NAMES: Record<string, string> = {
  scopes: 'scope',
  tags: 'tag',
  label: 'labels',
  path: 'as',
  filename: 'as',
  host: 'address',
};

/** Lists the positional parameters and flags that a command's schema accepts. */
export function parametersOf(command: Command): Parameter[] {
  const { positional, flags } = syntaxOf(command);
  return [...positional, ...flags.values()].filter(({ key }) => key in command.args.shape);
}

function asText(key: string, value: unknown): string {
  const plain = ['string', 'number', 'boolean'].includes(typeof value);
  if (plain && `${value}`.length <= MAX_TEXT_LENGTH && !`${value}`.includes('\0')) return `${value}`;
  throw new UsageError({
    message: `${quoted(key)} has an invalid value.`,
    fix: `Send a number, or up to ${MAX_TEXT_LENGTH} characters with no zero byte.`,
  });
}

/** Converts a value from a query string or JSON to the form that the command-line parser would produce. */
function coerce({ key, kind }: Parameter, value: unknown): unknown {
  if (kind === 'switch') {
    const truth = Object.hasOwn(TRUTH, asText(key, value)) ? TRUTH[`${value}`] : undefined;
    if (truth !== undefined) return truth;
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
export function argumentsFor(
  command: Command,
  given: Record<string, unknown>,
  decided: Record<string, unknown>,
): Record<string, unknown> {
  const parameters = new Map(parametersOf(command).map((parameter) => [parameter.key, parameter]));
  const values: Record<string, unknown> = {};
  for (const [name, value] of [...Object.entries(decided), ...Object.entries(given)]) {
    const camel = name.replace(/[-_]([a-z])/g, (_, letter: string) => letter.toUpperCase());
    const parameter =
      parameters.get(camel) ?? parameters.get(Object.hasOwn(OTHER_NAMES, camel) ? (OTHER_NAMES[camel] ?? '') : '');
    if (!parameter) {
      const open = [...parameters.keys()].filter((key) => !Object.hasOwn(decided, key));
      const close = nearest(name, open);
      const fix = close ? `Did you mean '${close}'?` : `It takes: ${open.join(', ') || 'none'}.`;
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
