import { type Command, Option } from 'commander';
import type { Logger } from 'pino';
import { type Config, type Environment, readConfig } from '../lib/config.js';
import { LIMITS, limitVariable } from '../lib/limits.js';
import { createLog } from '../lib/log.js';
import { nearest } from '../lib/text.js';
import { VARIABLES } from '../lib/variables.js';

const LIMIT_VARIABLES = Object.keys(LIMITS).map(limitVariable);
const NAMES = [...Object.keys(VARIABLES), ...LIMIT_VARIABLES];

/** `BERTH_SSH_PORT` → `--ssh-port` */
export function flagOf(variable: string): string {
  return `--${variable.slice('BERTH_'.length).toLowerCase().replaceAll('_', '-')}`;
}

/** Gives a command a flag for every setting that is not a secret. */
export function withSettings(command: Command): Command {
  for (const [name, { about, usual, secret, preset }] of Object.entries(VARIABLES)) {
    const option = new Option(`${flagOf(name)} ${preset ? '[value]' : '<value>'}`, `${about} (default: ${usual})`);
    if (!secret) command.addOption(option.preset(preset));
  }
  for (const name of LIMIT_VARIABLES) command.addOption(new Option(`${flagOf(name)} <value>`).hideHelp());
  const secrets = Object.keys(VARIABLES).filter((name) => VARIABLES[name]?.secret);
  return command.addHelpText(
    'after',
    `
Each flag is also an environment variable: --ssh-port is BERTH_SSH_PORT. Secrets have no flag. Set the variable,
or add _FILE to its name to read it from a file: ${secrets.join(', ')}. docs/limits.md has the --limit-* flags.`,
  );
}

/** Returns the settings given as flags, keyed by environment variable name. */
export function flagsOf(command: Command): Record<string, string> {
  const flags: Record<string, string> = {};
  for (const name of NAMES) {
    const option = command.options.find(({ long }) => long === flagOf(name));
    const value = option && (command.getOptionValue(option.attributeName()) as string | undefined);
    if (value !== undefined) flags[name] = value;
  }
  return flags;
}

/**
 * Reads the configuration from a command's flags and the environment, and creates a logger at the configured level.
 * Flags take precedence.
 */
export function settingsOf(command: Command): { config: Config; log: Logger } {
  const env: Environment = { ...process.env, ...flagsOf(command) };
  const config = readConfig(env);
  const log = createLog(config.logLevel);

  const bare = (name: string): string => name.slice('BERTH_'.length);
  for (const name of Object.keys(env).filter(
    (each) => each.startsWith('BERTH_') && !NAMES.includes(each.replace(/_FILE$/, '')),
  )) {
    const close = NAMES.includes(name) ? undefined : nearest(bare(name), NAMES.map(bare));
    if (close) log.warn(`${name} is not a setting. Did you mean BERTH_${close}?`);
  }
  return { config, log };
}
