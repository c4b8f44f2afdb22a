import type { Command } from 'commander';
import { UsageError } from '../lib/errors.js';
import { runAsService, type Service, serviceFor } from '../service/as-service.js';
import { NAME } from '../service/layout.js';
import { flagsOf } from './settings.js';

const dataOf = (command: Command): string | undefined => flagsOf(command).BERTH_DATA ?? process.env.BERTH_DATA;

/** The service that a command is meant for: root's commands are, unless they name another data folder. */
export function serviceOf(command: Command): Promise<Service | undefined> {
  return serviceFor(dataOf(command));
}

/** Runs this command line again as the service, if it is meant for that, and resolves to whether it did. A `file` that root has opened becomes '-'. */
export async function onService(
  command: Command,
  opened?: { file: string; stdin?: number; stdout?: number },
): Promise<boolean> {
  const service = await serviceOf(command);
  if (!service) return false;
  // It can only be the service's own folder, and as a relative path it would mean another over there.
  const args = process.argv.slice(2).filter((arg, at, all) => !/^--data(=|$)/.test(arg) && all[at - 1] !== '--data');
  process.exitCode = await runAsService(service, opened ? args.with(args.lastIndexOf(opened.file), '-') : args, opened);
  return true;
}

/** A server run by root would leave files in the service's folder that the service could not use. */
export async function refuseServiceData(command: Command): Promise<void> {
  if (!dataOf(command) || !(await serviceOf(command))) return;
  throw new UsageError({
    message: "That data folder is the service's, and root must not write in it.",
    fix: `To run the service: systemctl start ${NAME}`,
  });
}
