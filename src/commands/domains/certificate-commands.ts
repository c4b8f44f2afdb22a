import { z } from 'zod';
import { formatCount } from '../../lib/text/units.js';
import { certificateText } from '../../services/tls/certificate-status.js';
import type { Certificates } from '../../services/tls/certificates.js';
import { ADMIN_ONLY, defineCommand } from '../framework/command.js';
import { formatFields } from '../framework/text-layout.js';

/** Returns the admin commands that list TLS certificates and retry failed orders. */
export function certificateCommands({ certificates }: { certificates: Certificates }) {
  const ls = defineCommand({
    name: 'admin certificates',
    summary: 'List TLS certificates and their status',
    ...ADMIN_ONLY,
    args: z.object({}),
    run: () => certificates.list(),
    render: (all, view) =>
      formatFields(
        all.map((each) => [each.name, certificateText(each)]),
        view.columns,
      ),
  });

  const retry = defineCommand({
    name: 'admin certificates retry',
    summary: 'Request TLS certificates again now, after a failure',
    details: [
      "Fix the cause first: Let's Encrypt allows five failures per host name per hour. If the certificate authority has asked Berth to wait, the request is not retried until that time has passed.",
    ],
    ...ADMIN_ONLY,
    args: z.object({
      host: z
        .string()
        .optional()
        .meta({ label: 'HOST', description: 'The host name whose certificate to request (default: all that failed)' }),
    }),
    positional: ['host'],
    audit: ({ host }) => host ?? 'all',
    run: async ({ host }) => ({ retrying: await certificates.retry(host?.toLowerCase()) }),
    render: ({ retrying }, { prefix }) => [
      `${retrying.length > 0 ? `Ordering ${formatCount(retrying.length, 'certificate')} again.` : 'Nothing to retry: no order has failed, or the CA has asked Berth to wait.'} To see their status: ${prefix}admin certificates`,
    ],
  });

  return [ls, retry];
}
