import type { Logger } from 'pino';
import type { Permissions } from '../../core/access/permissions.js';
import type { Audit } from '../../core/accounts/audit.js';
import { type Caller, identityHint, restrictedCallerError, sharedOwnerNotice } from '../../core/accounts/caller.js';
import { hasLevel } from '../../core/accounts/roles.js';
import { BerthError, type Problem, UsageError } from '../../lib/errors.js';
import { toUserError } from '../../lib/user-errors.js';
import type { MachineHost } from '../../machines/index.js';
import type { Command, CommandContext } from './command.js';
import type { Invocation } from './parse.js';

/**
 * Runs a command on behalf of any interface. It checks permission, asks for confirmation and writes the audit trail.
 */
export type CommandExecutor = (invocation: Invocation, context: CommandContext) => Promise<unknown>;

/** Returns the scopes that allow a token to run the command. Any one of them is enough. */
function acceptedScopes({ scope }: Command, kind: Invocation['kind']): string[] {
  if (scope !== 'of the name') return [scope];
  return kind === undefined ? ['deploy', 'machines'] : [kind === 'app' ? 'deploy' : 'machines'];
}

function tokenHasScope(command: Command, { token }: Caller, kind: Invocation['kind']): boolean {
  return (
    !token || command.scope === 'any' || acceptedScopes(command, kind).some((scope) => token.scopes.includes(scope))
  );
}

/**
 * Whether the caller's role, key and token allow the command. `kind` is the kind of thing that the command acts on, if
 * that is known. Access to a particular site, app or machine is checked separately.
 */
export function canRunCommand(command: Command, caller: Caller, kind?: Invocation['kind']): boolean {
  const { role, needs, scope } = command;
  if (caller.anonymous) return command.anonymous === true && kind !== 'machine';
  if (!tokenHasScope(command, caller, kind)) return false;
  if (caller.onlyApp) return scope === 'any' || (needs !== undefined && hasLevel('push', needs) && scope !== 'key');
  return role === 'user' || caller.admin;
}

/** Returns the error that explains why `canRunCommand` is false. */
export function commandForbiddenError(command: Command, caller: Caller, kind?: Invocation['kind']): BerthError {
  const forbidden = (message: string, next: Pick<Problem, 'fix' | 'command'>): BerthError =>
    new BerthError({ code: 'forbidden', message, ...next });
  if (!tokenHasScope(command, caller, kind)) {
    const [scope] = acceptedScopes(command, kind);
    return scope === 'key'
      ? forbidden(`No token can run '${command.name}'.`, { fix: 'Run it with your key', command: command.name })
      : forbidden(`This token does not have the scope '${scope}'.`, {
          fix: 'To create a token that does',
          command: `token create --scope read,${scope}`.replace('read,read', 'read'),
        });
  }
  if (caller.onlyApp || caller.anonymous) return restrictedCallerError(caller);
  return forbidden(`Only an administrator can run '${command.name}'.`, { fix: identityHint(caller) });
}

async function confirm({ command, args, yes }: Invocation, context: CommandContext): Promise<void> {
  if (!command.confirm || yes) return;
  const question = await command.confirm(args, context.caller);
  if (question === undefined) return;
  if (!context.confirm) throw new UsageError({ message: question, fix: 'To go ahead, run it again with --yes.' });
  if (!(await context.confirm(question))) throw new BerthError({ code: 'cancelled', message: 'Nothing was changed.' });
}

/** Creates the executor through which every interface runs commands. */
export function createCommandExecutor(options: {
  audit: Audit;
  permissions: Permissions;
  machineHost: MachineHost;
  log: Logger;
}): CommandExecutor {
  const { audit, permissions, log } = options;

  async function recordAudit(
    { command, args }: Invocation,
    caller: Caller,
    outcome: string,
    result?: unknown,
  ): Promise<void> {
    const target = command.audit?.(args, result);
    if (target !== undefined) await audit.record(caller, { action: command.name, target, outcome });
  }

  /**
   * Throws unless the caller may run the command. Returns the caller to run it as. If the command names something that
   * another account has shared with them, the returned caller carries a `grant` that gives access to it.
   */
  async function authorize(
    { command, args: { name }, kind: expectedKind }: Invocation,
    requester: Caller,
  ): Promise<Caller> {
    if (!canRunCommand(command, requester, expectedKind)) throw commandForbiddenError(command, requester, expectedKind);
    if (command.mainServerOnly || command.scope === 'machines') options.machineHost.checkRunsHere();
    if (!command.needs || typeof name !== 'string') return requester;
    const caller = await permissions.grant(requester, name, command.needs);
    // Look up whether the name is an app or a machine only if that matters: either the interface expects one kind, or
    // the scope that a token needs depends on the kind.
    if (!expectedKind && !(caller.token && command.scope === 'of the name')) return caller;
    const { kind } = await permissions.findTarget(caller, name);
    if (expectedKind && kind !== expectedKind) {
      const message = `${name} is not a ${expectedKind === 'app' ? 'site or app' : expectedKind}.`;
      throw new BerthError({ code: 'not_found', message, fix: 'To see what it is', command: `show ${name}` });
    }
    if (!canRunCommand(command, caller, kind)) throw commandForbiddenError(command, caller, kind);
    return caller;
  }

  async function run(invocation: Invocation, context: CommandContext): Promise<unknown> {
    if (invocation.command.audit && !invocation.command.longRunning)
      sharedOwnerNotice(context.caller).forEach(context.progress);
    await confirm(invocation, context);
    try {
      context.signal.throwIfAborted();
      const result = await invocation.command.run(invocation.args, context);
      await recordAudit(invocation, context.caller, 'ok', result);
      return result;
    } catch (error) {
      const problem = toUserError(
        context.signal.aborted ? context.signal.reason : error,
        log,
        context.caller.requestId,
      );
      await recordAudit(invocation, context.caller, problem.code);
      throw problem;
    }
  }

  return async (invocation, context) => {
    const caller = await authorize(invocation, context.caller).catch(async (error: unknown) => {
      if (error instanceof BerthError) await recordAudit(invocation, context.caller, error.code);
      throw error;
    });
    const { signal, release } = permissions.watch(caller, context.signal);
    return run(invocation, { ...context, caller, signal }).finally(release);
  };
}
