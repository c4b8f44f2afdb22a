#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { BerthError, UsageError } from '../lib/errors.js';
import { packagePath } from '../lib/files.js';
import { onService, refuseServiceData, serviceOf } from './on-service.js';
import { flagsOf, settingsOf, withSettings } from './settings.js';
import type { SetupOptions } from './setup.js';

const { version } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as { version: string };

const program = new Command('berth')
  .description('A deployment server: git push puts a site on its own HTTPS name.')
  .version(version)
  .showHelpAfterError('For the usage, add --help.')
  .exitOverride();

// Each command's code loads only when it runs, which keeps --help quick.
withSettings(program.command('serve'))
  .description('Run the server until SIGTERM or Ctrl-C')
  .action(async (_, command: Command) => {
    await refuseServiceData(command);
    await (await import('./serve.js')).serve(settingsOf(command));
  });

withSettings(
  program
    .command('setup')
    .option('-y, --yes', 'install packages without asking')
    .option('--no-packages', 'install no packages')
    .option('--no-image', 'do not build the base image')
    .option('--rebuild', 'build a new base image, with current packages, for new machines')
    .option('--no-service', 'neither install the service nor act on it'),
)
  .description('Install what machines need, and build their base image. With --domain, install Berth as a service too')
  .action(async (options: SetupOptions, command: Command) => {
    const flags = flagsOf(command);
    if (options.service && 'BERTH_DOMAIN' in flags) {
      process.exitCode = await (await import('./setup-service.js')).installService(flags, options);
      return;
    }
    const service = options.service && (await serviceOf(command));
    if (service) process.exitCode = await (await import('./setup-service.js')).setupForService(service, flags, options);
    else await (await import('./setup.js')).setup(settingsOf(command).config, options);
  });

// The last step of 'setup --domain', which runs it as the service's user.
program
  .command('welcome', { hidden: true })
  .action(async (_, command: Command) => (await import('./welcome.js')).welcome(settingsOf(command)));

withSettings(program.command('doctor').option('--json', 'print the findings as JSON'))
  .description('Check the host, and say how to mend what is wrong')
  .action(async (options: { json?: boolean }, command: Command) => {
    if (await onService(command)) return;
    if (!(await (await import('./doctor.js')).doctor(settingsOf(command), options))) process.exitCode = 1;
  });

withSettings(program.command('recover'))
  .description('Print a one-time code that makes a key an administrator')
  .argument('[handle]', 'instead, add the key to this account')
  .action(async (handle: string | undefined, _, command: Command) => {
    if (await onService(command)) return;
    await (await import('./recover.js')).recover(settingsOf(command), handle);
  });

function exitStatus(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  console.error(error instanceof BerthError ? error.lines('').join('\n') : error);
  return error instanceof UsageError ? 2 : 1;
}

await program.parseAsync().catch((error: unknown) => {
  process.exitCode = exitStatus(error);
});
