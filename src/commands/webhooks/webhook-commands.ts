import { z } from 'zod';
import type { Permissions } from '../../core/access/permissions.js';
import { formatCount, formatUtcMinute } from '../../lib/text/units.js';
import type { DeliverySummary } from '../../services/webhooks/deliveries.js';
import type { CreatedWebhook } from '../../services/webhooks/endpoints.js';
import { EVENT_CHOICES, EVENT_TYPES } from '../../services/webhooks/events.js';
import type { Webhooks } from '../../services/webhooks/webhooks.js';
import { limitArg, nameArg } from '../framework/arguments.js';
import { defineCommand, type RenderContext } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

const MAX_URL_LENGTH = 2000;
const MAX_EVENTS_LENGTH = 500;
const MAX_WORD_LENGTH = 100;

const shortTextArg = z.string().max(MAX_WORD_LENGTH, { error: `can have at most ${MAX_WORD_LENGTH} characters` });
const webhookId = shortTextArg.meta({ label: 'ID', description: "A webhook ID, as shown by 'webhook ls'" });

const urlArg = z
  .string()
  .max(MAX_URL_LENGTH, { error: `can have at most ${MAX_URL_LENGTH} characters` })
  .refine((text) => /^https?:\/\/[^\s\p{Cc}]+$/iu.test(text) && URL.canParse(text), {
    error: 'must be a URL such as https://example.com/hook, with no spaces',
  })
  .meta({ label: 'URL', description: `Where to POST events, in at most ${MAX_URL_LENGTH} characters` });

const eventsArg = z
  .string()
  .max(MAX_EVENTS_LENGTH, { error: `can have at most ${MAX_EVENTS_LENGTH} characters` })
  .transform((text) => [...new Set(text.split(','))])
  .refine((choices) => choices.every((choice) => EVENT_CHOICES.includes(choice)), {
    error: `takes any of these, separated by commas: ${EVENT_CHOICES.join(', ')}`,
  })
  .optional()
  .meta({
    label: 'EVENTS',
    complete: EVENT_CHOICES,
    description: 'Event types, or groups such as deploy, separated by commas (default: all)',
  });

function renderAttempt(
  { id, webhook, state, status, error, nextAttemptAt }: DeliverySummary,
  view: RenderContext,
): string[] {
  if (state === 'delivered') return [`Delivered ${id}. The answer was ${status}.`];
  if (state === 'sending' || error === null)
    return [`${id} is still being sent. To see the result: ${view.prefix}webhook log ${webhook}`];
  const next = nextAttemptAt
    ? `It will be retried at ${formatUtcMinute(nextAttemptAt)}.`
    : 'It will not be retried automatically.';
  return [`${id} was not delivered. ${error}`, `${next} To try now: ${view.prefix}webhook retry ${id}`];
}

/**
 * Returns the commands that manage webhooks. Their arguments are never written to the audit trail, because a user may
 * have typed a URL or a secret in place of an ID.
 */
export function webhookCommands(options: { webhooks: Webhooks; permissions: Permissions }) {
  const { webhooks, permissions } = options;
  const writeDefaults = {
    role: 'user',
    scope: 'key',
    audit: (_: unknown, result?: { id: string }) => result?.id ?? '',
  } as const;
  const sendDefaults = {
    ...writeDefaults,
    // Let a shutdown abort these commands instead of waiting for a slow receiver. Nothing is lost, because the delivery
    // is already queued.
    longRunning: true,
    render: renderAttempt,
    exitStatus: ({ state }: DeliverySummary) => (state === 'delivered' ? 0 : 1),
  };

  const add = defineCommand({
    ...writeDefaults,
    name: 'webhook add',
    topic: 'account',
    summary: 'Send deploy, machine and budget events to a URL',
    details: [
      'This prints the secret that Berth signs each event with, so that your server can verify it. The secret is shown only once. The path of the URL is not shown again either, because it may contain a secret.',
      `The events are ${EVENT_TYPES.join(', ')}.`,
    ],
    examples: ['webhook add https://example.com/hook --events deploy.failed,budget --only blog'],
    args: z.object({
      url: urlArg,
      events: eventsArg,
      only: shortTextArg.optional().meta({
        ...nameArg.meta(),
        description: 'Send only events about this site, app or machine, which you must own',
      }),
    }),
    positional: ['url'],
    audit: (_, created?: CreatedWebhook) => created?.id ?? '',
    async run(args, { caller, progress }): Promise<CreatedWebhook> {
      const only = args.only === undefined ? undefined : await permissions.findTarget(caller, args.only);
      const created = await webhooks.endpoints.add(caller, { url: new URL(args.url), events: args.events, only });
      progress(`Added the webhook ${created.id} for ${created.origin}. Its secret is not shown again.`);
      return created;
    },
    render: ({ secret }) => [secret],
  });

  const ls = defineCommand({
    name: 'webhook ls',
    topic: 'account',
    summary: 'List your webhooks',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    run: (_, { caller }) => webhooks.endpoints.list(caller),
    render: (rows, view) =>
      rows.length === 0
        ? [`There are no webhooks. To add one: ${view.prefix}webhook add URL`]
        : formatTable(
            rows,
            [
              { title: 'ID', value: (row) => row.id },
              { title: 'TO', value: (row) => row.origin },
              { title: 'WAITING', value: (row) => row.waiting },
              { title: 'ONLY', value: ({ only }) => (only ? (only.name ?? '(removed)') : '') },
              { title: 'EVENTS', value: (row) => row.events?.join() ?? 'all', optional: true },
            ],
            view,
          ),
  });

  const test = defineCommand({
    ...sendDefaults,
    name: 'webhook test',
    topic: 'account',
    summary: 'Send a test event, and show the result of the first attempt',
    details: ['The exit status is 1 unless the event was delivered.'],
    args: z.object({ id: webhookId }),
    positional: ['id'],
    run: ({ id }, { caller, signal }) => webhooks.deliveries.test(caller, id, signal),
  });

  const log = defineCommand({
    name: 'webhook log',
    topic: 'account',
    summary: 'List the latest deliveries, of all your webhooks or of one',
    details: ["With --json, each delivery also includes its event's data."],
    role: 'user',
    scope: 'read',
    args: z.object({
      id: webhookId.optional().meta({ ...webhookId.meta() }),
      lines: limitArg('deliveries', 20, 1000),
    }),
    positional: ['id'],
    async run({ id, lines }, { caller }) {
      if (id !== undefined) await webhooks.endpoints.get(caller, id);
      return webhooks.deliveries.list(caller, { webhookId: id, limit: lines });
    },
    render: (rows, view, { id }) =>
      rows.length === 0
        ? [`There are no deliveries. To send one: ${view.prefix}webhook test ${id ?? 'ID'}`]
        : formatTable(
            rows,
            [
              { title: 'DELIVERY', value: (row) => row.id },
              { title: 'EVENT', value: (row) => row.type },
              { title: 'STATE', value: (row) => row.state },
              { title: 'TRIES', value: (row) => row.attempts },
              { title: 'RESULT', value: (row) => row.error ?? row.status ?? '', optional: true },
              { title: 'WHEN', value: (row) => formatUtcMinute(row.createdAt), optional: true },
              { title: 'WEBHOOK', value: (row) => row.webhook, optional: true },
            ],
            view,
          ),
  });

  const retry = defineCommand({
    ...sendDefaults,
    name: 'webhook retry',
    topic: 'account',
    summary: 'Send an event again now, with the same ID and body',
    details: ['The exit status is 1 unless the event was delivered.'],
    args: z.object({
      delivery: shortTextArg.meta({ label: 'DELIVERY', description: "A delivery ID, as shown by 'webhook log'" }),
    }),
    positional: ['delivery'],
    run: ({ delivery }, { caller, signal }) => webhooks.deliveries.retry(caller, delivery, signal),
  });

  const rm = defineCommand({
    ...writeDefaults,
    name: 'webhook rm',
    topic: 'account',
    summary: 'Remove a webhook, with its log and pending deliveries',
    args: z.object({ id: webhookId }),
    positional: ['id'],
    async confirm({ id }, caller) {
      const { origin, waiting } = await webhooks.endpoints.get(caller, id);
      return `This removes the webhook ${id} for ${origin}${waiting > 0 ? `, with ${formatCount(waiting, 'event')} not yet delivered` : ''}.`;
    },
    async run({ id }, { caller }): Promise<{ id: string }> {
      await webhooks.endpoints.remove(caller, (await webhooks.endpoints.get(caller, id)).id);
      return { id };
    },
    render: ({ id }) => [`Removed ${id}.`],
  });

  return [add, ls, test, log, retry, rm];
}
