import type { Logger } from 'pino';
import type { Audit } from '../accounts/audit.js';
import { type Caller, keyIsLimited, whoYouAre } from '../accounts/caller.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { reportable } from '../lib/report.js';
import type { Permissions } from '../sharing/permissions.js';
import { reaches } from '../sharing/roles.js';
import type { Call, Command } from './command.js';
import type { Invocation } from './parse.js';

/** Runs a command for any door. Permission, confirmation and the audit trail are all dealt with here. */
export type Execute = (invocation: Invocation, call: Call) => Promise<unknown>;

export function mayRun({ role, needs, scope }: Command, caller: Caller): boolean {
  if (caller.onlyApp) return needs !== undefined && reaches('push', needs) && scope !== 'key';
  return role === 'user' || caller.admin;
}

function refusal({ name }: Command, caller: Caller): BerthError {
  if (caller.onlyApp) return keyIsLimited(caller);
  const message = `Only an administrator can run '${name}'.`;
  return new BerthError({ code: 'forbidden', message, fix: whoYouAre(caller) });
}

async function confirm({ command, args, yes }: Invocation, call: Call): Promise<void> {
  if (!command.confirm || yes) return;
  const question = await command.confirm(args, call.caller);
  if (question === undefined) return;
  if (!call.confirm) throw new UsageError({ message: question, fix: 'To go ahead, run it again with --yes.' });
  if (!(await call.confirm(question))) throw new BerthError({ code: 'cancelled', message: 'Nothing was changed.' });
}

export function createExecute(options: { audit: Audit; permissions: Permissions; log: Logger }): Execute {
  const { audit, permissions, log } = options;

  async function record(
    { command, args }: Invocation,
    caller: Caller,
    outcome: string,
    result?: unknown,
  ): Promise<void> {
    if (command.audit)
      await audit.record(caller, { action: command.name, target: command.audit(args, result), outcome });
  }

  async function permit({ command, args }: Invocation, caller: Caller): Promise<Caller> {
    if (!mayRun(command, caller)) throw refusal(command, caller);
    return command.needs && typeof args.name === 'string'
      ? permissions.grant(caller, args.name, command.needs)
      : caller;
  }

  async function run(invocation: Invocation, call: Call): Promise<unknown> {
    await confirm(invocation, call);
    try {
      call.signal.throwIfAborted();
      const result = await invocation.command.run(invocation.args, call);
      await record(invocation, call.caller, 'ok', result);
      return result;
    } catch (error) {
      const problem = reportable(call.signal.aborted ? call.signal.reason : error, log);
      await record(invocation, call.caller, problem.code);
      throw problem;
    }
  }

  return async (invocation, call) => {
    const caller = await permit(invocation, call.caller).catch(async (error: unknown) => {
      if (error instanceof BerthError) await record(invocation, call.caller, error.code);
      throw error;
    });
    const { signal, release } = permissions.watch(caller, call.signal);
    return run(invocation, { ...call, caller, signal }).finally(release);
  };
}
