import type { Command } from 'commander';
import { printable, printableJson } from '../lib/text/strings.js';
import { fsck } from '../ops/backup/fsck.js';
import { toOperatorError } from '../ops/backup/operator-error.js';
import { delegateToService } from './delegate-to-service.js';
import { withServerData } from './with-server-data.js';

export async function runFsck({ json }: { json?: boolean }, command: Command): Promise<void> {
  if (await delegateToService(command)) return;
  const report = await withServerData(command, fsck).catch((error: unknown) => {
    throw toOperatorError(
      'The check',
      error,
      'Run it again. If it fails the same way, restore a backup into an empty data folder.',
    );
  });
  const counts = Object.entries(report.checked).map(([kind, number]) => `${kind} ${number.toLocaleString('en-US')}`);
  const verdict =
    report.problems.length > 0
      ? 'Restore a backup into an empty data folder. Then use that, or copy the files named above from it.'
      : 'Nothing is wrong.';
  const lines = [
    ...report.notes.map((note) => `Note: ${note}`),
    ...report.problems,
    `Checked: ${counts.join(', ')}.`,
    verdict,
  ];
  console.log(json ? printableJson(report) : lines.map(printable).join('\n'));
  if (report.problems.length > 0) process.exitCode = 1;
}
