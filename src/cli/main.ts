#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { BerthError, UsageError } from '../lib/errors.js';
import { packagePath } from '../lib/files.js';
import { settingsOf, withSettings } from './settings.js';

const { version } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as { version: string };

const program = new Command('berth')
  .description('A deployment server: git push puts a site on its own HTTPS name.')
  .version(version)
  .showHelpAfterError('For the usage, add --help.')
  .exitOverride();

// Each command's code loads only when it runs, which keeps --help quick.
withSettings(program.command('serve'))
  .description('Run the server until SIGTERM or Ctrl-C')
  .action(async (_, command: Command) => (await import('./serve.js')).serve(settingsOf(command)));

withSettings(program.command('recover'))
  .description('Print a one-time code that makes a key an administrator')
  .argument('[handle]', 'instead, add the key to this account')
  .action(async (handle: string | undefined, _, command: Command) =>
    (await import('./recover.js')).recover(settingsOf(command), handle),
  );

function exitStatus(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  console.error(error instanceof BerthError ? error.lines('').join('\n') : error);
  return error instanceof UsageError ? 2 : 1;
}

process.exitCode = await program.parseAsync().then(() => 0, exitStatus);
