import { LRUCache } from 'lru-cache';
import type { Caller } from '../accounts/caller.js';
import type { Command } from '../commands/command.js';
import { complete } from '../commands/complete.js';
import { mayRun } from '../commands/execute.js';
import { fields } from '../commands/layout.js';
import type { Addresses } from '../lib/addresses.js';
import type { Limits } from '../lib/limits.js';
import type { Keyboard } from './keyboard.js';
import { editLine } from './line-editor.js';
import { plainLines } from './plain-lines.js';
import type { RunLine, Seat } from './run-line.js';

const PROMPT = 'berth> ';
const LEAVE = /^(exit|quit|logout)$/;
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

export interface ReplOptions {
  commands: Command[];
  runLine: RunLine;
  namesOf(caller: Caller): Promise<string[]>;
  addresses: Addresses;
  limits: Limits;
}

function firstScreen(caller: Caller, names: string[], addresses: Addresses, columns: number): string[] {
  const tips: [string, string][] = [
    ...(names.length > 0 ? [['  ls', 'list what you have'] as [string, string]] : []),
    ['  new', 'make a Linux machine with its own HTTPS name'],
    ['  help', 'list the commands; Tab completes them'],
    ['  exit', 'leave, as does Ctrl-D'],
  ];
  return [
    `Berth at ${addresses.domain}. You are ${caller.handle}.`,
    '',
    'To put a site up, run this in its git repository:',
    `  git push ${addresses.remote('NAME')} HEAD`,
    '',
    'Here, try:',
    ...fields(tips, columns),
    '',
  ];
}

/**
 * Handles `ssh host` with no command. At a terminal it shows a prompt. Otherwise it runs each line of standard input.
 */
export function createRepl({
  commands,
  runLine,
  namesOf,
  addresses,
  limits,
}: ReplOptions): (seat: Seat) => Promise<number> {
  // Lines can contain secrets, so history is kept only in memory.
  const histories = new LRUCache<string, string[]>({ max: 500 });

  async function interact(seat: Seat, keyboard: Keyboard): Promise<number> {
    const { session } = seat;
    const caller = await seat.signIn();
    const allowed = commands.filter((command) => mayRun(command, caller));
    const history = [...(histories.get(caller.accountId) ?? [])];
    let names = await namesOf(caller);
    await session.print('stdout', firstScreen(caller, names, addresses, session.pty?.columns ?? 80));

    for (;;) {
      const completer = (text: string): [string[], string] => complete(allowed, names, text);
      const line = (await editLine(session, keyboard, { prompt: PROMPT, history, completer }))?.trim();
      if (line === undefined || LEAVE.test(line)) break;
      histories.set(caller.accountId, [...history]);
      if (line === 'clear') await session.write('stdout', CLEAR_SCREEN);
      else if (line !== '' && !line.startsWith('#')) {
        await runLine(line, seat, '');
        names = await namesOf(caller).catch(() => names);
      }
    }
    if (session.stopping.aborted) await session.print('stderr', ['The server is stopping.']);
    return 0;
  }

  async function runScript(seat: Seat): Promise<number> {
    let status = 0;
    for await (const text of plainLines(seat.session.input, limits.command)) {
      const line = text.trim();
      if (LEAVE.test(line)) break;
      if (line !== '' && !line.startsWith('#')) status = (await runLine(line, seat, addresses.ssh())) || status;
    }
    return status;
  }

  return (seat) => (seat.keyboard ? interact(seat, seat.keyboard) : runScript(seat));
}
