import type { Logger } from 'pino';
import type { Audit } from '../accounts/audit.js';
import { type Caller, whoYouAre } from '../accounts/caller.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { reportable } from '../lib/report.js';
import type { Call, Command } from './command.js';
import type { Invocation } from './parse.js';

/** Runs a command for any door. Permission, confirmation and the audit trail are all dealt with here. */
export type Execute = (invocation: Invocation, call: Call) => Promise<unknown>;

export function mayRun(command: Command, caller: Caller): boolean {
  return command.role === 'user' || caller.admin;
}

async function confirm({ command, args, yes }: Invocation, call: Call): Promise<void> {
  if (!command.confirm || yes) return;
  const question = await command.confirm(args, call.caller);
  if (!call.confirm) throw new UsageError({ message: question, fix: 'To go ahead, run it again with --yes.' });
  if (!(await call.confirm(question))) throw new BerthError({ code: 'cancelled', message: 'Nothing was changed.' });
}

export function createExecute({ audit, log }: { audit: Audit; log: Logger }): Execute {
  return async (invocation, call) => {
    const { command, args } = invocation;
    const record = async (outcome: string, result?: unknown): Promise<void> => {
      if (command.audit)
        await audit.record(call.caller, { action: command.name, target: command.audit(args, result), outcome });
    };
    if (!mayRun(command, call.caller)) {
      await record('forbidden');
      throw new BerthError({
        code: 'forbidden',
        message: `Only an administrator can run '${command.name}'.`,
        fix: whoYouAre(call.caller),
      });
    }
    await confirm(invocation, call);
    try {
      const result = await command.run(args, call);
      await record('ok', result);
      return result;
    } catch (error) {
      const problem = reportable(call.signal.aborted ? call.signal.reason : error, log);
      await record(problem.code);
      throw problem;
    }
  };
}
