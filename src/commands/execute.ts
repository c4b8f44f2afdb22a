import type { Logger } from 'pino';
import type { Audit } from '../accounts/audit.js';
import { type Caller, keyIsLimited, whoseItIs, whoYouAre } from '../accounts/caller.js';
import { BerthError, type Problem, UsageError } from '../lib/errors.js';
import { reportable } from '../lib/report.js';
import type { Machines } from '../machines/machines.js';
import type { Permissions } from '../sharing/permissions.js';
import { reaches } from '../sharing/roles.js';
import type { Call, Command } from './command.js';
import type { Invocation } from './parse.js';

/**
 * Runs a command on behalf of any interface. It checks permission, asks for confirmation and writes the audit trail.
 */
export type Execute = (invocation: Invocation, call: Call) => Promise<unknown>;

/** Returns the scopes that allow a token to run the command. Any one of them is enough. */
function scopesFor({ scope }: Command, kind: Invocation['kind']): string[] {
  if (scope !== 'of the name') return [scope];
  return kind === undefined ? ['deploy', 'machines'] : [kind === 'app' ? 'deploy' : 'machines'];
}

function inScope(command: Command, { token }: Caller, kind: Invocation['kind']): boolean {
  return !token || command.scope === 'any' || scopesFor(command, kind).some((scope) => token.scopes.includes(scope));
}

/** Whether the caller's role, key and token allow the command. Access to a specific target is checked separately. */
export function mayRun(command: Command, caller: Caller, kind?: Invocation['kind']): boolean {
  const { role, needs, scope } = command;
  if (caller.anonymous) return command.anonymous === true && kind !== 'machine';
  if (!inScope(command, caller, kind)) return false;
  if (caller.onlyApp) return scope === 'any' || (needs !== undefined && reaches('push', needs) && scope !== 'key');
  return role === 'user' || caller.admin;
}

/** Returns the error that explains why `canRunCommand` is false. */
export function refusal(command: Command, caller: Caller, kind?: Invocation['kind']): BerthError {
  const forbidden = (message: string, next: Pick<Problem, 'fix' | 'command'>): BerthError =>
    new BerthError({ code: 'forbidden', message, ...next });
  if (!inScope(command, caller, kind)) {
    const [scope] = scopesFor(command, kind);
    return scope === 'key'
      ? forbidden(`No token can run '${command.name}'.`, { fix: 'Run it with your key', command: command.name })
      : forbidden(`This token does not have the scope '${scope}'.`, {
          fix: 'To create a token that does',
          command: `token create --scope read,${scope}`.replace('read,read', 'read'),
        });
  }
  if (caller.onlyApp || caller.anonymous) return keyIsLimited(caller);
  return forbidden(`Only an administrator can run '${command.name}'.`, { fix: whoYouAre(caller) });
}

async function confirm({ command, args, yes }: Invocation, call: Call): Promise<void> {
  if (!command.confirm || yes) return;
  const question = await command.confirm(args, call.caller);
  if (question === undefined) return;
  if (!call.confirm) throw new UsageError({ message: question, fix: 'To go ahead, run it again with --yes.' });
  if (!(await call.confirm(question))) throw new BerthError({ code: 'cancelled', message: 'Nothing was changed.' });
}

/** Creates the executor through which every interface runs commands. */
export function createExecute(options: {
  audit: Audit;
  permissions: Permissions;
  machines: Pick<Machines, 'checkHere'>;
  log: Logger;
}): Execute {
  const { audit, permissions, log } = options;

  async function record(
    { command, args }: Invocation,
    caller: Caller,
    outcome: string,
    result?: unknown,
  ): Promise<void> {
    const target = command.audit?.(args, result);
    if (target !== undefined) await audit.record(caller, { action: command.name, target, outcome });
  }

  /** Throws unless the command is allowed. Returns the caller, with a grant for the target if the command needs one. */
  async function permit({ command, args: { name }, kind: promised }: Invocation, asking: Caller): Promise<Caller> {
    if (!mayRun(command, asking, promised)) throw refusal(command, asking, promised);
    if (command.onMain || command.scope === 'machines') options.machines.checkHere();
    if (!command.needs || typeof name !== 'string') return asking;
    const caller = await permissions.grant(asking, name, command.needs);
    if (!promised && !(caller.token && command.scope === 'of the name')) return caller;
    const { kind } = await permissions.target(caller, name);
    if (promised && kind !== promised) {
      const message = `${name} is not a ${promised === 'app' ? 'site or app' : promised}.`;
      throw new BerthError({ code: 'not_found', message, fix: 'To see what it is', command: `show ${name}` });
    }
    if (!mayRun(command, caller, kind)) throw refusal(command, caller, kind);
    return caller;
  }

  async function run(invocation: Invocation, call: Call): Promise<unknown> {
    if (invocation.command.audit && !invocation.command.endless) whoseItIs(call.caller).forEach(call.say);
    await confirm(invocation, call);
    try {
      call.signal.throwIfAborted();
      const result = await invocation.command.run(invocation.args, call);
      await record(invocation, call.caller, 'ok', result);
      return result;
    } catch (error) {
      const problem = reportable(call.signal.aborted ? call.signal.reason : error, log, call.caller.requestId);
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
