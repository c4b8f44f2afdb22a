import { type Command, Option } from 'commander';
import type { Logger } from 'pino';
import { type Config, type Environment, readConfig } from '../config/config.js';
import { LIMITS, limitVariable } from '../config/limits.js';
import { SETTING_DEFINITIONS } from '../config/settings-reference.js';
import { createLog } from '../lib/logger.js';
import { closestMatch } from '../lib/text/strings.js';

const LIMIT_VARIABLES = Object.keys(LIMITS).map(limitVariable);
const SETTING_NAMES = [...Object.keys(SETTING_DEFINITIONS), ...LIMIT_VARIABLES];

/** Returns the flag for a setting's environment variable, such as `--ssh-port` for `BERTH_SSH_PORT`. */
export function flagForVariable(variable: string): string {
  return `--${variable.slice('BERTH_'.length).toLowerCase().replaceAll('_', '-')}`;
}

/** Gives a command a flag for every setting that is not a secret. */
export function withSettingFlags(command: Command): Command {
  for (const [name, { about, usual, secret, preset }] of Object.entries(SETTING_DEFINITIONS)) {
    const option = new Option(
      `${flagForVariable(name)} ${preset ? '[value]' : '<value>'}`,
      `${about} (default: ${usual})`,
    );
    if (!secret) command.addOption(option.preset(preset));
  }
  for (const name of LIMIT_VARIABLES) command.addOption(new Option(`${flagForVariable(name)} <value>`).hideHelp());
  const secrets = Object.keys(SETTING_DEFINITIONS).filter((name) => SETTING_DEFINITIONS[name]?.secret);
  return command.addHelpText(
    'after',
    `
Each flag is also an environment variable: --ssh-port is BERTH_SSH_PORT. Secrets have no flag. Set the variable,
or add _FILE to its name to read it from a file: ${secrets.join(', ')}. docs/limits.md has the --limit-* flags.`,
  );
}

/** Returns the settings given as flags, keyed by environment variable name. */
export function readSettingFlags(command: Command): Record<string, string> {
  const flags: Record<string, string> = {};
  for (const name of SETTING_NAMES) {
    const option = command.options.find(({ long }) => long === flagForVariable(name));
    const value = option && (command.getOptionValue(option.attributeName()) as string | undefined);
    if (value !== undefined) flags[name] = value;
  }
  return flags;
}

/**
 * Reads the configuration from a command's flags and the environment, and creates a logger at the configured level.
 * Flags take precedence.
 */
export function loadSettings(command: Command): { config: Config; log: Logger } {
  const env: Environment = { ...process.env, ...readSettingFlags(command) };
  const config = readConfig(env);
  const log = createLog(config.logLevel);

  const withoutPrefix = (name: string): string => name.slice('BERTH_'.length);
  for (const name of Object.keys(env).filter(
    (each) => each.startsWith('BERTH_') && !SETTING_NAMES.includes(each.replace(/_FILE$/, '')),
  )) {
    const suggestion = SETTING_NAMES.includes(name)
      ? undefined
      : closestMatch(withoutPrefix(name), SETTING_NAMES.map(withoutPrefix));
    if (suggestion) log.warn(`${name} is not a setting. Did you mean BERTH_${suggestion}?`);
  }
  return { config, log };
}
