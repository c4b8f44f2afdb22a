import { z } from 'zod';
import type { Apps } from '../apps/apps.js';
import type { LogLine, Logs } from '../apps/logs.js';
import type { Releases } from '../apps/releases.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { followConsole } from '../machines/guest/console.js';
import type { Machines } from '../machines/machines.js';
import { flag, wholeNumber, yourName } from './arguments.js';
import { type Command, command } from './command.js';
import { lookUp } from './named.js';

const USUAL_LINES = 100;
const MOST_LINES = 100_000;

export function logText({ at, source, release, line }: LogLine): string {
  return `${at.slice(0, 19)}Z ${source}${release === null ? '' : ` ${release}`}: ${line}`;
}

/** Returns the `logs` command, which prints or follows an app's logs or a machine's console. */
export function logsCommand(options: { apps: Apps; releases: Releases; logs: Logs; machines: Machines }): Command {
  const { logs, releases, machines } = options;

  async function* consoleLines(id: string, count: number, signal: AbortSignal | undefined): AsyncGenerator<LogLine> {
    const console = machines.fleet.presence(id)?.console;
    if (!console) return;
    for await (const { at, line } of followConsole(console, count, signal))
      yield { at, source: 'console', release: null, line };
  }

  return command({
    name: 'logs',
    summary: "Show an app's deploy and process logs, or a machine's console",
    details: [
      'For a machine, this shows the console output since its latest start. --follow ends when the machine stops or, with --build, when the build finishes. With --follow and --json, each line is one JSON object.',
    ],
    examples: ['logs shop -f', 'logs shop --build 7'],
    role: 'user',
    scope: 'read',
    needs: 'push',
    args: z.object({
      name: yourName,
      follow: flag('Keep printing new lines', 'f'),
      lines: wholeNumber(MOST_LINES)
        .optional()
        .meta({
          label: 'N',
          short: 'n',
          description: `How many past lines to show (default ${USUAL_LINES}, or all of a build; at most ${MOST_LINES})`,
        }),
      build: wholeNumber(1e9)
        .optional()
        .meta({ label: 'N', description: 'Show only the deploy of release N, including its build output' }),
    }),
    positional: ['name'],
    endless: true,
    async run({ name, follow, build, lines = build ? MOST_LINES : USUAL_LINES }, { caller, emit, signal }) {
      if (follow && !emit)
        throw new UsageError({ message: 'Logs cannot be followed over HTTP.', fix: 'Poll instead, or use ssh.' });
      const { app, machine } = await lookUp(options, caller, name);
      if (build && !(app && (await releases.find(app.id, build)))) {
        throw new BerthError({
          code: 'no_release',
          message: `${name} has no release ${build}.`,
          fix: 'To list them',
          command: `releases ${name}`,
        });
      }
      const query = { appId: app?.id ?? '', count: lines, build };
      if (app && !follow) return logs.tail(query);
      const past: LogLine[] = [];
      for await (const line of machine
        ? consoleLines(machine.id, lines, follow ? signal : undefined)
        : logs.follow(query, signal)) {
        if (follow) await emit?.(line, logText(line));
        else past.push(line);
      }
      return follow ? undefined : past;
    },
    render: (lines) => lines?.map(logText) ?? [],
  });
}
