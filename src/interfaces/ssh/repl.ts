import { LRUCache } from 'lru-cache';
import type { Command } from '../../commands/framework/command.js';
import { completeLine } from '../../commands/framework/completion.js';
import { canRunCommand } from '../../commands/framework/execute.js';
import { formatFields } from '../../commands/framework/text-layout.js';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { ClientSession, RunLine } from './command-runner.js';
import type { Keyboard } from './keyboard.js';
import { editLine } from './line-editor.js';
import { readScriptLines } from './line-reader.js';

const PROMPT = 'berth> ';
const EXIT_COMMAND = /^(exit|quit|logout)$/;
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

export interface ReplOptions {
  commands: Command[];
  runLine: RunLine;
  namesOf(caller: Caller): Promise<string[]>;
  addresses: Addresses;
  limits: Limits;
}

function welcomeScreen(caller: Caller, names: string[], addresses: Addresses, columns: number): string[] {
  const tips: [string, string][] = [
    ...(names.length > 0 ? [['  ls', 'list your sites, apps and machines'] as [string, string]] : []),
    ['  new', 'create a Linux machine with its own HTTPS name'],
    ['  help', 'list the commands; Tab completes them'],
    ['  exit', 'close this prompt; Ctrl-D does the same'],
  ];
  return [
    `Berth at ${addresses.domain}. You are ${caller.handle}.`,
    '',
    'To publish a site, run this in its git repository:',
    `  git push ${addresses.remote('NAME')} HEAD`,
    '',
    'Here, try:',
    ...formatFields(tips, columns),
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
}: ReplOptions): (client: ClientSession) => Promise<number> {
  // Each account's command history. Commands can contain secrets, so it is kept only in memory.
  const histories = new LRUCache<string, string[]>({ max: 500 });

  async function runPrompt(client: ClientSession, keyboard: Keyboard): Promise<number> {
    const { session } = client;
    const caller = await client.signIn();
    const allowed = commands.filter((command) => canRunCommand(command, caller));
    const history = [...(histories.get(caller.accountId) ?? [])];
    let names = await namesOf(caller);
    await session.print('stdout', welcomeScreen(caller, names, addresses, session.pty?.columns ?? 80));

    for (;;) {
      const completer = (text: string): [string[], string] => completeLine(allowed, names, text);
      const line = (await editLine(session, keyboard, { prompt: PROMPT, history, completer }))?.trim();
      if (line === undefined || EXIT_COMMAND.test(line)) break;
      histories.set(caller.accountId, [...history]);
      if (line === 'clear') await session.write('stdout', CLEAR_SCREEN);
      else if (line !== '' && !line.startsWith('#')) {
        await runLine(line, client, '');
        names = await namesOf(caller).catch(() => names);
      }
    }
    if (session.stopping.aborted) await session.print('stderr', ['The server is stopping.']);
    return 0;
  }

  async function runScript(client: ClientSession): Promise<number> {
    let status = 0;
    for await (const text of readScriptLines(client.session.input, limits.command)) {
      const line = text.trim();
      if (EXIT_COMMAND.test(line)) break;
      if (line !== '' && !line.startsWith('#')) status = (await runLine(line, client, addresses.ssh())) || status;
    }
    return status;
  }

  return (client) => (client.keyboard ? runPrompt(client, client.keyboard) : runScript(client));
}
