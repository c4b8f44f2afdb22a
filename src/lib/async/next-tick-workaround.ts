import { executionAsyncResource } from 'node:async_hooks';

const retained: object[] = [];

/**
 * Keeps `process.nextTick` fast by retaining one of its tick objects.
 *
 * Node allocates an object for each tick, and every stream write uses several. If a full garbage collection finds none
 * alive, V8 discards their hidden class and from then on allocates each on a slow path, at seven times the cost.
 */
export function keepNextTickFast(): void {
  process.nextTick(() => retained.push(executionAsyncResource()));
}
