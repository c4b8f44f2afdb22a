import type { Command } from 'commander';
import { UsageError } from '../lib/errors.js';
import { SERVICE_NAME } from './service/paths.js';
import { findInstalledService, type InstalledService, runAsService } from './service/run-as-service.js';
import { readSettingFlags } from './settings.js';

const dataFolderOf = (command: Command): string | undefined =>
  readSettingFlags(command).BERTH_DATA ?? process.env.BERTH_DATA;

/**
 * Returns the installed systemd service if `command` should act on it. That is the case when root runs the command
 * without naming a different data folder.
 */
export function findTargetService(command: Command): Promise<InstalledService | undefined> {
  return findInstalledService(dataFolderOf(command));
}

/**
 * If the command should act on the installed service, reruns it as the service's user, sets this process's exit code
 * and resolves to true. `opened` is a file that root has already opened. The new process gets it as standard input or
 * output, with '-' in place of its name in the arguments.
 */
export async function delegateToService(
  command: Command,
  opened?: { file: string; stdin?: number; stdout?: number },
): Promise<boolean> {
  const service = await findTargetService(command);
  if (!service) return false;
  // Drop --data. It can only name the service's own folder, and a relative path would resolve differently in the new
  // process.
  const args = process.argv
    .slice(2)
    .filter((arg, index, all) => !/^--data(=|$)/.test(arg) && all[index - 1] !== '--data');
  process.exitCode = await runAsService(service, opened ? args.with(args.lastIndexOf(opened.file), '-') : args, opened);
  return true;
}

/**
 * Refuses to let root serve from the service's data folder, where it would create files that the service cannot use.
 */
export async function refuseServiceData(command: Command): Promise<void> {
  if (!dataFolderOf(command) || !(await findTargetService(command))) return;
  throw new UsageError({
    message: "That data folder is the service's, and root must not write in it.",
    fix: `To run the service: systemctl start ${SERVICE_NAME}`,
  });
}
