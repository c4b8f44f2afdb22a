import type { Target } from '../sharing/targets.js';

/** What a webhook can ask for. The names are part of the public contract, and the migrations have them too. */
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

/** It goes to one webhook, whatever that has asked for. */
export const TEST_EVENT = 'webhook.test';

const groupOf = (type: string): string => type.replace(/\..*/, '');

/** A group, such as 'deploy', stands for all of its types. */
export const EVENT_CHOICES: string[] = [...new Set(EVENT_TYPES.map(groupOf)), ...EVENT_TYPES];

/** Whether a type or group can be about one app or machine. */
export function canConcern(choice: string, kind: Target['kind']): boolean {
  return ['budget', kind === 'app' ? 'deploy' : 'machine'].includes(groupOf(choice));
}
