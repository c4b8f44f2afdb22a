import { executionAsyncResource } from 'node:async_hooks';

const retained: object[] = [];

/**
 * Works around a V8 slowdown in `process.nextTick`, by keeping one of its internal tick objects alive forever.
 *
 * Node allocates such an object for each tick, and every stream write uses several. If a full garbage collection finds
 * none alive, V8 discards their hidden class. From then on it allocates each one on a slow path, at seven times the
 * cost.
 */
export function keepNextTickFast(): void {
  process.nextTick(() => retained.push(executionAsyncResource()));
}
