import { z } from 'zod';
import type { AppLogs, LogLine } from '../../core/apps/logs.js';
import type { Releases } from '../../core/apps/releases.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import type { Fleet } from '../../machines/index.js';
import { followConsole } from '../../machines/index.js';
import { flag, nameArg, wholeNumber } from '../framework/arguments.js';
import { defineCommand } from '../framework/command.js';
import type { TargetLookup } from './target-lookup.js';

const DEFAULT_LINES = 100;
const MAX_LINES = 100_000;

export function formatLogLine({ at, source, release, line }: LogLine): string {
  return `${at.slice(0, 19)}Z ${source}${release === null ? '' : ` ${release}`}: ${line}`;
}

/** Returns the `logs` command, which prints or follows an app's logs or a machine's console. */
export function logsCommand(options: {
  targetLookup: TargetLookup;
  releases: Releases;
  appLogs: AppLogs;
  fleet: Fleet;
}) {
  const { targetLookup, appLogs, releases, fleet } = options;

  async function* consoleLines(id: string, count: number, signal: AbortSignal | undefined): AsyncGenerator<LogLine> {
    const console = fleet.status(id)?.console;
    if (!console) return;
    for await (const { at, line } of followConsole(console, count, signal))
      yield { at, source: 'console', release: null, line };
  }

  return defineCommand({
    name: 'logs',
    topic: 'apps',
    featured: true,
    summary: "Show an app's deploy and process logs, or a machine's console",
    details: [
      'For a machine, this shows the console output since its latest start. With --follow, the command ends when the machine stops or, if you also give --build, when that build finishes. With --follow and --json, each line is one JSON object.',
    ],
    examples: ['logs shop -f', 'logs shop --build 7'],
    role: 'user',
    scope: 'read',
    needs: 'push',
    args: z.object({
      name: nameArg,
      follow: flag('Keep printing new lines', 'f'),
      lines: wholeNumber(MAX_LINES)
        .optional()
        .meta({
          label: 'N',
          short: 'n',
          description: `How many past lines to show (default ${DEFAULT_LINES}, or all of a build; at most ${MAX_LINES})`,
        }),
      build: wholeNumber(1e9)
        .optional()
        .meta({ label: 'N', description: 'Show only the log of deploying release N, including its build output' }),
    }),
    positional: ['name'],
    longRunning: true,
    async run({ name, follow, build, lines = build ? MAX_LINES : DEFAULT_LINES }, { caller, emit, signal }) {
      if (follow && !emit)
        throw new UsageError({ message: 'Logs cannot be followed over HTTP.', fix: 'Poll instead, or use ssh.' });
      const { app, machine } = await targetLookup.get(caller, name);
      if (build && !(app && (await releases.find(app.id, build)))) {
        throw new BerthError({
          code: 'no_release',
          message: `${name} has no release ${build}.`,
          fix: 'To list them',
          command: `releases ${name}`,
        });
      }
      const query = { appId: app?.id ?? '', count: lines, build };
      if (app && !follow) return appLogs.tail(query);
      const past: LogLine[] = [];
      for await (const line of machine
        ? consoleLines(machine.id, lines, follow ? signal : undefined)
        : appLogs.follow(query, signal)) {
        if (follow) await emit?.(line, formatLogLine(line));
        else past.push(line);
      }
      return follow ? undefined : past;
    },
    render: (lines) => lines?.map(formatLogLine) ?? [],
  });
}
