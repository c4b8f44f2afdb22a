import type { Target } from '../../core/access/targets.js';

/**
 * The events that a webhook can subscribe to. Do not rename them: users rely on the names, and the triggers in the
 * database migrations use them too.
 */
export const EVENT_TYPES = [
  'deploy.live',
  'deploy.failed',
  'deploy.rolled_back',
  'machine.created',
  'machine.started',
  'machine.stopped',
  'machine.failed',
  'machine.removed',
  'budget.refused',
  'credit.refused',
] as const;

/** The test event, which is sent to one webhook regardless of its subscriptions. */
export const TEST_EVENT = 'webhook.test';

const groupOf = (type: string): string => type.replace(/\..*/, '');

/** The values that --events accepts. A group, such as 'deploy', stands for all of its types. */
export const EVENT_CHOICES: string[] = [...new Set(EVENT_TYPES.map(groupOf)), ...EVENT_TYPES];

/** Returns whether `choice`, an event type or group, can occur for this kind of target (an app or a machine). */
export function eventAppliesTo(choice: string, kind: Target['kind']): boolean {
  return ['budget', kind === 'app' ? 'deploy' : 'machine'].includes(groupOf(choice));
}
