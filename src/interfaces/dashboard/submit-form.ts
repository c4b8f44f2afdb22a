import { Readable } from 'node:stream';
import { safeLocalPath } from '../../edge/http/browser-requests.js';
import { UsageError } from '../../lib/errors.js';
import { parseNamedArguments } from '../api/arguments.js';
import type { CommandJob } from '../api/command-runner.js';
import type { PageContext } from './ui/page-context.js';

export type FormSubmissionResult =
  | { lines: string[]; location: string; question?: undefined }
  /** The command needs confirmation, and has not changed anything. */
  | { question: string };

/**
 * Converts form fields to command arguments. Empty fields are omitted, as are those starting with `_` (the form's own
 * settings) or `-` (standard input). Values that the user typed are trimmed, but the hidden ones listed in `_fixed` are
 * kept exactly.
 */
function argumentsFromFields(fields: URLSearchParams): Record<string, unknown> {
  const given = new Map<string, unknown>();
  const fixed = fields.get('_fixed')?.split(',') ?? [];
  for (const name of new Set(fields.keys())) {
    const [argument = '', key] = name.split('.');
    const values = fields.getAll(name).map((value) => (fixed.includes(name) ? value : value.trim()));
    if (key !== undefined) given.set(argument, { ...(given.get(argument) as object), [key]: values[0] });
    else if (!/^[_-]/.test(name) && values.some(Boolean)) given.set(name, values.length > 1 ? values : values[0]);
  }
  return Object.fromEntries(given);
}

/** Returns the name of the site, app or machine that a command's result describes, or '' if it has none. */
function nameIn(result: unknown): string {
  return result instanceof Object && 'name' in result && typeof result.name === 'string' ? result.name : '';
}

/** Runs a form's command. Progress lines are added to `log`, even if the command then fails. */
export async function submitForm(
  page: PageContext,
  fields: URLSearchParams,
  log: string[],
  extraOptions: CommandJob['callOptions'] = {},
): Promise<FormSubmissionResult> {
  const command = page.command(fields.get('_command') ?? '');
  // Forms may run only commands that change something, which are the audited ones, and that finish by themselves.
  if (command.longRunning || !command.audit)
    throw new UsageError({
      message: `The command '${command.name}' cannot be run from a form.`,
      fix: 'Run it over SSH',
      command: command.name,
    });
  const given = argumentsFromFields(fields);
  let question: string | undefined;
  const callOptions: CommandJob['callOptions'] = {
    ...extraOptions,
    stdin: Readable.from([Buffer.from((fields.get('-') ?? '').replaceAll('\r\n', '\n'))]),
    // The browser cannot be asked during this request. Decline, which stops the command, and return the question for
    // the confirmation page.
    async confirm(prompt) {
      question = prompt;
      return false;
    },
  };
  try {
    const result = await page.run(command.name, given, { callOptions, log, yes: fields.has('_yes') });
    const view = { columns: Number.POSITIVE_INFINITY, prefix: page.addresses.ssh() };
    const next = fields.get('_next')?.replace(':name', nameIn(result));
    return {
      lines: [
        ...log,
        ...(fields.has('_done')
          ? fields.getAll('_done')
          : command.render(result, view, parseNamedArguments(command, given, {}))),
      ],
      location: safeLocalPath(next ?? page.url.pathname + page.url.search),
    };
  } catch (error) {
    if (question === undefined) throw error;
    return { question };
  }
}
