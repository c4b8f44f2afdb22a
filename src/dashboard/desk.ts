import type { Caller } from '../accounts/caller.js';
import { argumentsFor } from '../api/arguments.js';
import type { Client } from '../api/callers.js';
import type { CommandRunner, Job } from '../api/run-command.js';
import type { Command } from '../commands/command.js';
import { mayRun } from '../commands/execute.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError } from '../lib/errors.js';
import { type Role, reaches } from '../sharing/roles.js';

/** The result of the last form submission, which is shown as a banner. */
export interface Outcome {
  ok: boolean;
  lines: string[];
}

/** A page's only access to the server: the command table, run as one signed-in user. */
export interface Desk {
  caller: Caller;
  addresses: Addresses;
  /** The page's own URL, which its forms post to. */
  url: URL;
  /** The user's role. It is set on the pages of a site, app or machine. */
  role?: Role;
  /** The fields of a form that has just failed, so that they need not be typed again. */
  typed?: URLSearchParams;
  command(name: string): Command;
  /** Runs a command with named arguments, as a REST route does. `Result` is what the command prints with --json. */
  ask<Result>(name: string, given?: Record<string, unknown>, how?: How): Promise<Result>;
}

type How = Pick<Job, 'lent' | 'log' | 'untimed'> & { yes?: boolean };

export interface DeskOptions {
  commands: Command[];
  commandRunner: CommandRunner;
  addresses: Addresses;
}

/**
 * Returns whether to show the controls for a command. This affects display only: running the command checks permissions
 * again.
 */
export function offers({ caller, role, command }: Desk, name: string): boolean {
  const { needs } = command(name);
  return mayRun(command(name), caller) && (!needs || !role || reaches(role, needs));
}

export function openDesk({ commands, commandRunner, addresses }: DeskOptions, client: Client, url: URL): Desk {
  function command(name: string): Command {
    const found = commands.find((each) => each.name === name);
    if (found) return found;
    throw new BerthError({ code: 'usage', message: 'That form has an unknown command.', fix: 'Reload the page.' });
  }

  return {
    ...{ caller: client.caller, addresses, url, command },
    async ask<Result>(name: string, given = {}, { yes = false, ...how }: How = {}): Promise<Result> {
      const invocation = { command: command(name), args: argumentsFor(command(name), given, {}), yes, json: true };
      return (await commandRunner.attempt({ client, invocation, ...how })) as Result;
    },
  };
}
