#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { BerthError, UsageError } from '../lib/errors.js';
import { packageVersion } from '../lib/fs/files.js';
import { delegateToService, findTargetService, refuseServiceData } from './delegate-to-service.js';
import type { LoginFlags } from './login.js';
import type { PublishFlags } from './publish.js';
import { loadSettings, readSettingFlags, withSettingFlags } from './settings.js';
import type { SetupOptions } from './setup.js';

const program = new Command('berth')
  .description('A deployment server: git push puts a site on its own HTTPS name.')
  .version(packageVersion())
  .showHelpAfterError('For the usage, add --help.')
  .configureOutput({ writeOut: (text) => void process.stdout.on('error', () => {}).write(text) })
  .exitOverride();

// Each command's code is loaded only when it runs, which keeps --help fast.
withSettingFlags(program.command('serve'))
  .description('Run the server until SIGTERM or Ctrl-C')
  .action(async (_, command: Command) => {
    await refuseServiceData(command);
    await (await import('./serve.js')).serve(loadSettings(command));
  });

withSettingFlags(
  program
    .command('setup')
    .option('-y, --yes', 'install packages without asking')
    .option('--no-packages', 'install no packages')
    .option('--no-image', 'do not build the base image')
    .option('--rebuild', 'build a new base image, with current packages, for new machines')
    .option('--no-service', 'neither install the service nor act on it'),
)
  .description(
    'Install Postgres and what machines need, and build their base image. With --domain, install Berth as a service too',
  )
  .action(async (options: SetupOptions, command: Command) => {
    const flags = readSettingFlags(command);
    if (options.service && 'BERTH_DOMAIN' in flags) {
      process.exitCode = await (await import('./setup-service.js')).installService(flags, options);
      return;
    }
    const service = options.service && (await findTargetService(command));
    if (service) process.exitCode = await (await import('./setup-service.js')).setupForService(service, flags, options);
    else await (await import('./setup.js')).runSetup(loadSettings(command).config, options);
  });

// `berth setup --domain` runs this hidden command as its last step, as the service's user.
program
  .command('welcome', { hidden: true })
  .action(async (_, command: Command) => (await import('./welcome.js')).printWelcome(loadSettings(command)));

withSettingFlags(program.command('doctor').option('--json', 'print the findings as JSON'))
  .description('Check the host, and say how to fix any problems')
  .action(async (options: { json?: boolean }, command: Command) => {
    if (await delegateToService(command)) return;
    if (!(await (await import('./doctor.js')).runDoctor(loadSettings(command), options))) process.exitCode = 1;
  });

withSettingFlags(program.command('recover'))
  .description('Print a one-time code that makes a key an administrator')
  .argument('[handle]', 'instead, add the key to this account')
  .action(async (handle: string | undefined, _, command: Command) => {
    if (await delegateToService(command)) return;
    await (await import('./recover.js')).recover(loadSettings(command), handle);
  });

withSettingFlags(program.command('stop-machines'))
  .description('Power off the machines that a server has left running')
  .action(async (_, command: Command) => {
    if (await delegateToService(command)) return;
    await (await import('./stop-machines.js')).stopMachines(loadSettings(command).config);
  });

withSettingFlags(program.command('move-machines'))
  .description('Move the disks of machines, snapshots and apps to a cluster, or back')
  .action(async (_, command: Command) => {
    if (await delegateToService(command)) return;
    await (await import('./move-machines.js')).moveMachines(loadSettings(command));
  });

withSettingFlags(program.command('backup'))
  .description('Back up all server data to one file, even while the server runs')
  .argument('<file>', "where to write it, or '-' for standard output")
  .action(async (file: string, _, command: Command) => (await import('./backup.js')).runBackup(file, command));

withSettingFlags(program.command('restore'))
  .description('Restore a backup into an empty data folder')
  .argument('<file>', "the backup, or '-' for standard input")
  .action(async (file: string, _, command: Command) => (await import('./restore.js')).runRestore(file, command));

withSettingFlags(program.command('fsck').option('--json', 'print the findings as JSON'))
  .description('Verify every hash and reference, even while the server runs')
  .action(async (flags: { json?: boolean }, command: Command) => (await import('./fsck.js')).runFsck(flags, command));

program
  .command('login')
  .description('Get a token for publish and mcp, and save it')
  .argument('[server]', 'HOST or HOST:PORT to use your SSH key, or a URL to approve a code from elsewhere', 'localhost')
  .option('--scope <scopes>', 'what the token can do', 'read,deploy,machines')
  .option('-i, --identity <file>', 'the SSH key to use')
  .option('-F, --ssh-config <file>', 'another configuration for ssh')
  .action(async (server: string, flags: LoginFlags) => (await import('./login.js')).login(server, flags));

withServerOption(program.command('logout'))
  .description('Revoke and delete the saved token')
  .action(async ({ server }: { server?: string }) => (await import('./login.js')).logout(server));

withServerOption(program.command('publish'))
  .description('Publish a folder, a file or an archive, and print its URL')
  .argument('[path]', 'what to publish', '.')
  .option('-n, --name <name>', 'the site (default: the one this path was last published to, or a generated name)')
  .option('-w, --watch', 'publish again at each save')
  .option('-m, --message <text>', 'the commit message')
  .option('--private', 'make the site private before anything goes live')
  .option('--spa', 'answer unknown pages with index.html')
  .option('--expires <time>', 'expire the site after this long, such as 7d')
  .option('--downloads <n>', 'let each file be fetched only this many times')
  .option('--label <word>', 'a label to find the site by; can be repeated', (word: string, all: string[] = []) => [
    ...all,
    word,
  ])
  .option('--allow-secrets', 'publish even what looks like a private key or a credential')
  .option('--json', "print the server's full response as JSON")
  .action(async (path: string, flags: PublishFlags) => (await import('./publish.js')).runPublish(path, flags));

withServerOption(program.command('mcp'))
  .description("Serve MCP on standard input and output, with the server's tools and one for local folders")
  .option('--root <folder>', 'publish only from inside this folder', '.')
  .action(async (flags: { server?: string; root: string }) =>
    (await import('./client/mcp-stdio-server.js')).serveMcp(flags),
  );

function withServerOption(command: Command): Command {
  return command.option('--server <url>', 'the server (default: BERTH_SERVER, or the one last logged in to)');
}

/**
 * Prints the error, unless Commander already has, and returns the exit status: 2 for a usage error, 1 for any other
 * failure, and 0 after --help or --version.
 */
function reportErrorAndGetExitStatus(error: unknown): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
  const isAboutAFile = error instanceof Error && 'path' in error;
  console.error(error instanceof BerthError ? error.lines('').join('\n') : isAboutAFile ? error.message : error);
  return error instanceof UsageError ? 2 : 1;
}

program.parseAsync().catch((error: unknown) => {
  process.exitCode = reportErrorAndGetExitStatus(error);
});
