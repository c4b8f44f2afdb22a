import { z } from 'zod';
import { count } from '../lib/units.js';
import type { Certificates } from '../tls/certificates.js';
import { certificateText } from '../tls/states.js';
import { ADMIN, type Command, command } from './command.js';
import { fields } from './layout.js';

/** Returns the admin commands that list TLS certificates and retry failed orders. */
export function certificateCommands({ certificates }: { certificates: Certificates }): Command[] {
  const ls = command({
    name: 'admin certificates',
    summary: 'List TLS certificates and their status',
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
    summary: 'Retry failed certificate orders now',
    details: [
      "Fix the cause first: Let's Encrypt allows five failures per host name per hour. If the CA has asked Berth to wait, the order is not retried early.",
    ],
    ...ADMIN,
    args: z.object({
      host: z.string().optional().meta({ label: 'HOST', description: 'The host to retry (default: all)' }),
    }),
    positional: ['host'],
    audit: ({ host }) => host ?? 'all',
    run: async ({ host }) => ({ retrying: await certificates.retry(host?.toLowerCase()) }),
    render: ({ retrying }, { prefix }) => [
      `${retrying.length > 0 ? `Ordering ${count(retrying.length, 'certificate')} again.` : 'Nothing to retry: no order has failed, or the CA has asked Berth to wait.'} To see their status: ${prefix}admin certificates`,
    ],
  });

  return [ls, retry];
}
