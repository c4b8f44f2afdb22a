import type { CommandName, CommandResults } from '../../../commands/command-table.js';
import type { Command } from '../../../commands/framework/command.js';
import { canRunCommand } from '../../../commands/framework/execute.js';
import type { Addresses } from '../../../config/addresses.js';
import type { Caller } from '../../../core/accounts/caller.js';
import { hasLevel, type Role } from '../../../core/accounts/roles.js';
import { BerthError } from '../../../lib/errors.js';
import { parseNamedArguments } from '../../api/arguments.js';
import type { ApiRequester } from '../../api/authentication.js';
import type { CommandJob, CommandRunner } from '../../api/command-runner.js';

/** The result of the last form submission, which is shown as a banner. */
export interface FormOutcome {
  ok: boolean;
  lines: string[];
}

/**
 * What a dashboard page is given to render itself. Its only access to the server is to run commands as the signed-in
 * user.
 */
export interface PageContext {
  caller: Caller;
  addresses: Addresses;
  /** The page's own URL, which its forms post to. */
  url: URL;
  /** The user's role on the site, app or machine that the page is about. It is undefined on other pages. */
  role?: Role;
  /**
   * The values of a form submission that has just failed. They are filled in again, so that the user need not retype
   * them.
   */
  submitted?: URLSearchParams;
  /** Finds a command by a name that may come from the browser. Throws if there is none. */
  command(name: string): NamedCommand;
  /** Runs a command with named arguments, as a REST route does. Resolves to what the command prints with --json. */
  run<Name extends CommandName>(
    name: Name,
    given?: Record<string, unknown>,
    runOptions?: RunOptions,
  ): Promise<CommandResults[Name]>;
}

type NamedCommand = Command & { name: CommandName };
type RunOptions = Pick<CommandJob, 'callOptions' | 'log' | 'untimed'> & { yes?: boolean };

export interface PageContextOptions {
  commands: NamedCommand[];
  commandRunner: CommandRunner;
  addresses: Addresses;
}

/**
 * Returns whether to show the controls for a command. This affects display only: running the command checks permissions
 * again.
 */
export function canOfferCommand({ caller, role, command }: PageContext, name: CommandName): boolean {
  const { needs } = command(name);
  return canRunCommand(command(name), caller) && (!needs || !role || hasLevel(role, needs));
}

export function createPageContext(
  { commands, commandRunner, addresses }: PageContextOptions,
  client: ApiRequester,
  url: URL,
): PageContext {
  function command(name: string): NamedCommand {
    const found = commands.find((each) => each.name === name);
    if (found) return found;
    throw new BerthError({ code: 'usage', message: 'That form has an unknown command.', fix: 'Reload the page.' });
  }

  return {
    caller: client.caller,
    addresses,
    url,
    command,
    async run<Name extends CommandName>(name: Name, given = {}, { yes = false, ...runOptions }: RunOptions = {}) {
      const invocation = {
        command: command(name),
        args: parseNamedArguments(command(name), given, {}),
        yes,
        json: true,
      };
      // The cast is needed because the runner accepts any command, and so types every result as unknown.
      return (await commandRunner.attempt({ client, invocation, ...runOptions })) as CommandResults[Name];
    },
  };
}
