import { z } from 'zod';
import type { Apps } from '../apps/apps.js';
import type { LogLine, Logs } from '../apps/logs.js';
import { followConsole } from '../machines/guest/console.js';
import type { Machines } from '../machines/machines.js';
import { flag, howMany, yourName } from './arguments.js';
import { type Command, command } from './command.js';
import { lookUp } from './name-commands.js';

function logText({ at, source, release, line }: LogLine): string {
  return `${at.slice(0, 19)}Z ${source}${release === null ? '' : ` ${release}`}: ${line}`;
}

export function logsCommand(options: { apps: Apps; logs: Logs; machines: Machines }): Command {
  const { logs, machines } = options;

  async function* consoleLines(id: string, count: number, signal: AbortSignal | undefined): AsyncGenerator<LogLine> {
    const console = machines.fleet.presence(id)?.console;
    if (!console) return;
    for await (const { at, line } of followConsole(console, count, signal))
      yield { at, source: 'console', release: null, line };
  }

  return command({
    name: 'logs',
    summary: "Show what a site's deploys printed, or a machine's console",
    details: [
      "A machine's console is that of its latest start, and following it ends when it stops. With --follow and --json, each line is one JSON object.",
    ],
    role: 'user',
    scope: 'read',
    args: z.object({
      name: yourName,
      follow: flag('Keep printing new lines', 'f'),
      lines: howMany('past lines', 100, 10_000),
    }),
    positional: ['name'],
    endless: true,
    async run({ name, follow, lines }, { caller, emit, signal }) {
      const { app, machine } = await lookUp(options, caller, name);
      if (app && !follow) return logs.tail(app.id, lines);
      const past: LogLine[] = [];
      for await (const line of machine
        ? consoleLines(machine.id, lines, follow ? signal : undefined)
        : logs.follow(app.id, lines, signal)) {
        if (follow) await emit(line, logText(line));
        else past.push(line);
      }
      return follow ? undefined : past;
    },
    render: (lines) => lines?.map(logText) ?? [],
  });
}
