import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Config } from '../lib/config.js';
import { BerthError } from '../lib/errors.js';
import { ifPresent, packagePath, writeDurably } from '../lib/files.js';
import { writableFolders } from './folders.js';
import { HOME, NAME, PROGRAM, SERVICE_PATH, SETTINGS_FILE, UNIT_FILE } from './layout.js';

/** The start of the unit template, which identifies a unit that Berth wrote. */
const MARK = "# Written by 'berth setup'";

/** Quotes one word for a unit file, where % starts a specifier. */
function word(text: string): string {
  return /^[\w./:=@+-]+$/.test(text) ? text : `"${text.replace(/["\\]/g, '\\$&').replaceAll('%', '%%')}"`;
}

/** Throws if the operator has written their own unit file, which may use different folders. */
export async function checkUnit(): Promise<void> {
  const present = await ifPresent(readFile(UNIT_FILE, 'utf8'));
  if (present === undefined || present.startsWith(MARK)) return;
  throw new BerthError({
    code: 'unit_taken',
    message: `${UNIT_FILE} is masked, or was not written by 'berth setup'.`,
    fix: `To replace it: systemctl disable --now ${NAME} && mv ${UNIT_FILE} ${UNIT_FILE}.old`,
  });
}

export async function writeUnit(config: Config): Promise<void> {
  const delegate = ['/bin/sh', packagePath('templates/host/delegate')];
  // $ starts a variable only in command lines, so it is escaped only here.
  const line = (command: string[]): string => command.map((each) => word(each).replaceAll('$', '$$$$')).join(' ');
  const values: Record<string, string> = {
    NAME,
    HOME,
    SETTINGS_FILE,
    PATH: word(`PATH=${SERVICE_PATH}`),
    COMMAND: line([...delegate, ...PROGRAM, 'serve', '--keep-machines']),
    UNDELEGATE: line(delegate),
    STOP_MACHINES: line([...PROGRAM, 'stop-machines']),
    FOLDERS: writableFolders(config).map(word).join(' '),
  };
  for (const name of [`${NAME}-machines.service`, `${NAME}.service`]) {
    const template = await readFile(packagePath('templates/host', name), 'utf8');
    const unit = template.replace(/@([A-Z_]+)@/g, (whole, key: string) => values[key] ?? whole);
    await writeDurably(join(dirname(UNIT_FILE), name), unit, 0o644);
  }
}
