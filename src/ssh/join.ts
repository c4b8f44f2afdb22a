import type { Logger } from 'pino';
import type { Visitor } from '../accounts/caller.js';
import type { Enrolment } from '../accounts/enrolment.js';
import { splitLine, wantsJson } from '../commands/parse.js';
import type { Addresses } from '../lib/addresses.js';
import { UsageError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { toUserError } from '../lib/report.js';
import { printableJson } from '../lib/text.js';
import { editLine } from './line-editor.js';
import { readScriptLines } from './plain-lines.js';
import { type ClientSession, printProblem } from './run-line.js';

export interface JoinOptions {
  enrolment: Enrolment;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

/**
 * Handles `ssh join@host CODE [HANDLE]`. With no command it prompts for the code, which keeps the code off the client's
 * command line.
 */
export function createJoinHandler({
  enrolment,
  addresses,
  limits,
  log,
}: JoinOptions): (client: ClientSession, visitor: Visitor) => Promise<number> {
  async function promptForCode({ session, keyboard }: ClientSession): Promise<string> {
    if (keyboard)
      return (await editLine(session, keyboard, { prompt: 'Your code, and for a new account a handle: ' })) ?? '';
    for await (const line of readScriptLines(session.input, limits.command)) return line;
    return '';
  }

  return async (client, visitor) => {
    const { session } = client;
    let json = false;
    try {
      const words = splitLine(session.command ?? (await promptForCode(client)), limits.command);
      json = wantsJson(words);
      const [code, chosen, extra] = words.filter((word) => word !== '--json');
      if (!code || extra)
        throw new UsageError({ message: 'Joining takes a code.', fix: `Usage: ${addresses.ssh('join')}CODE [HANDLE]` });

      const kind = await enrolment.redeem(visitor, code, chosen);
      const { handle, fingerprint, admin } = await client.signIn();
      const welcome =
        kind === 'key'
          ? `Added ${fingerprint} to ${handle}.`
          : `Welcome, ${handle}${admin ? '. You are an administrator' : ''}.`;
      await session.print('stdout', [json ? printableJson({ handle, fingerprint, admin }) : welcome]);
      await session.print('stderr', [`Next: ${addresses.ssh()}help`]);
      return 0;
    } catch (error) {
      return printProblem(session, toUserError(error, log), addresses.ssh(), json);
    }
  };
}
