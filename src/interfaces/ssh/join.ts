import type { Logger } from 'pino';
import { splitLine, wantsJson } from '../../commands/framework/parse.js';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import type { Visitor } from '../../core/accounts/caller.js';
import type { Enrolment } from '../../core/accounts/enrolment.js';
import { UsageError } from '../../lib/errors.js';
import { printableJson } from '../../lib/text/strings.js';
import { toUserError } from '../../lib/user-errors.js';
import { type ClientSession, printProblem } from './command-runner.js';
import { editLine } from './line-editor.js';
import { readScriptLines } from './line-reader.js';

export interface JoinOptions {
  enrolment: Enrolment;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

/**
 * Handles `ssh join@host CODE [HANDLE]`, which redeems a one-time code to create an account or add a key to one. If no
 * code is given it prompts for one, which keeps the code out of the client's shell history and process list.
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
