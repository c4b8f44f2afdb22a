import { z } from 'zod';
import { count } from '../lib/units.js';
import type { Certificates } from '../tls/certificates.js';
import { certificateText } from '../tls/states.js';
import { ADMIN, type Command, command } from './command.js';
import { fields } from './layout.js';

export function certificateCommands({ certificates }: { certificates: Certificates }): Command[] {
  const ls = command({
    name: 'admin certificates',
    summary: 'List the certificates, and how each stands',
    ...ADMIN,
    args: z.object({}),
    run: () => certificates.list(),
    render: (all, view) =>
      fields(
        all.map((each) => [each.name, certificateText(each)]),
        view.columns,
      ),
  });

  const retry = command({
    name: 'admin certificates retry',
    summary: 'Order failed certificates again now',
    details: [
      "Mend the cause first: Let's Encrypt allows five failures of a name in an hour. A wait that the CA has asked for is never cut short.",
    ],
    ...ADMIN,
    args: z.object({ host: z.string().optional().meta({ label: 'HOST', description: 'Left out, all of them' }) }),
    positional: ['host'],
    audit: ({ host }) => host ?? 'all',
    run: async ({ host }) => ({ retrying: await certificates.retry(host?.toLowerCase()) }),
    render: ({ retrying }, { prefix }) => [
      `${retrying.length > 0 ? `Ordering ${count(retrying.length, 'certificate')} again.` : 'None has failed, or the CA has asked for a wait.'} To see how each stands: ${prefix}admin certificates`,
    ],
  });

  return [ls, retry];
}
