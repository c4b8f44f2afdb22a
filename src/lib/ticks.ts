import { executionAsyncResource } from 'node:async_hooks';

const kept: object[] = [];

/**
 * Node makes an object for each `process.nextTick`, and every stream write has several. If a full collection finds none
 * alive, V8 forgets their shape, and from then on makes each one the slow way, at seven times the cost. So one is kept.
 */
export function keepTicksQuick(): void {
  process.nextTick(() => kept.push(executionAsyncResource()));
}
