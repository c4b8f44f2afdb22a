import { Readable } from 'node:stream';
import { argumentsFor } from '../api/arguments.js';
import type { Job } from '../api/run-command.js';
import { localPath } from '../edge/browser-requests.js';
import { UsageError } from '../lib/errors.js';
import type { Desk } from './desk.js';

export type Submitted =
  | { lines: string[]; location: string; question?: undefined }
  /** The command needs confirmation, and has not changed anything. */
  | { question: string };

/**
 * Converts form fields to command arguments. An empty field is omitted. Typed values are trimmed, and fixed ones are
 * not.
 */
function argumentsIn(fields: URLSearchParams): Record<string, unknown> {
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

/** Runs a form's command. Progress lines are added to `log`, even if the command then fails. */
export async function submit(
  desk: Desk,
  fields: URLSearchParams,
  log: string[],
  more: Job['lent'] = {},
): Promise<Submitted> {
  const command = desk.command(fields.get('_command') ?? '');
  if (command.endless || !command.audit)
    throw new UsageError({ message: `No form runs '${command.name}'.`, fix: 'Run it over SSH', command: command.name });
  const given = argumentsIn(fields);
  let question: string | undefined;
  const lent: Job['lent'] = {
    ...more,
    stdin: Readable.from([Buffer.from((fields.get('-') ?? '').replaceAll('\r\n', '\n'))]),
    async confirm(asked) {
      question = asked;
      return false;
    },
  };
  try {
    const result = await desk.ask<{ name?: string }>(command.name, given, { lent, log, yes: fields.has('_yes') });
    const view = { columns: Number.POSITIVE_INFINITY, prefix: desk.addresses.ssh() };
    const next = fields.get('_next')?.replace(':name', result.name ?? '');
    return {
      lines: [
        ...log,
        ...(fields.has('_done')
          ? fields.getAll('_done')
          : command.render(result, view, argumentsFor(command, given, {}))),
      ],
      location: localPath(next ?? desk.url.pathname + desk.url.search),
    };
  } catch (error) {
    if (question === undefined) throw error;
    return { question };
  }
}
