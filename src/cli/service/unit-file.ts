import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Config } from '../../config/config.js';
import { BerthError } from '../../lib/errors.js';
import { ifPresent, packagePath, writeDurably } from '../../lib/fs/files.js';
import { writableFolders } from './folders.js';
import { SERVICE_COMMAND, SERVICE_HOME, SERVICE_NAME, SERVICE_PATH, SETTINGS_FILE, UNIT_FILE } from './paths.js';

/** The start of the unit template, which identifies a unit that Berth wrote. */
const GENERATED_MARKER = "# Written by 'berth setup'";

/** Quotes one word for a systemd unit file. % is doubled, because systemd would otherwise expand it as a specifier. */
function quoteWord(text: string): string {
  return /^[\w./:=@+-]+$/.test(text) ? text : `"${text.replace(/["\\]/g, '\\$&').replaceAll('%', '%%')}"`;
}

/**
 * Throws if a unit file exists that Berth did not write. The operator's own unit may use different folders, so it is
 * not overwritten.
 */
export async function checkUnit(): Promise<void> {
  const existing = await ifPresent(readFile(UNIT_FILE, 'utf8'));
  if (existing === undefined || existing.startsWith(GENERATED_MARKER)) return;
  throw new BerthError({
    code: 'unit_taken',
    message: `${UNIT_FILE} is masked, or was not written by 'berth setup'.`,
    fix: `To replace it: systemctl disable --now ${SERVICE_NAME} && mv ${UNIT_FILE} ${UNIT_FILE}.old`,
  });
}

export async function writeUnit(config: Config): Promise<void> {
  const delegate = ['/bin/sh', packagePath('templates/host/delegate')];
  // $ starts a variable only in command lines, so it is escaped only here.
  const commandLine = (command: string[]): string =>
    command.map((each) => quoteWord(each).replaceAll('$', '$$$$')).join(' ');
  const values: Record<string, string> = {
    NAME: SERVICE_NAME,
    HOME: SERVICE_HOME,
    SETTINGS_FILE,
    PATH: quoteWord(`PATH=${SERVICE_PATH}`),
    COMMAND: commandLine([...delegate, ...SERVICE_COMMAND, 'serve', '--keep-machines']),
    UNDELEGATE: commandLine(delegate),
    STOP_MACHINES: commandLine([...SERVICE_COMMAND, 'stop-machines']),
    FOLDERS: writableFolders(config).map(quoteWord).join(' '),
  };
  for (const name of [`${SERVICE_NAME}-machines.service`, `${SERVICE_NAME}.service`]) {
    const template = await readFile(packagePath('templates/host', name), 'utf8');
    const unit = template.replace(/@([A-Z_]+)@/g, (whole, key: string) => values[key] ?? whole);
    await writeDurably(join(dirname(UNIT_FILE), name), unit, 0o644);
  }
}
