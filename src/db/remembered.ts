import { LRUCache } from 'lru-cache';
import { type Changes, outOfTouch, type Topic } from './changes.js';

const KEPT = 10_000;

/**
 * Caches the results of `load` until anything under `topics` changes. A change also evicts loads that are still in
 * flight, so no later caller gets a stale result.
 */
export function remembered<Value>(
  changes: Pick<Changes, 'subscribe' | 'isCurrent'>,
  topics: Topic[],
  load: (key: string) => Promise<Value>,
): (key: string) => Promise<Value> {
  const known = new LRUCache<string, Promise<Value>>({ max: KEPT });
  for (const topic of topics) changes.subscribe(topic, () => known.clear());
  return (key) => {
    if (!changes.isCurrent()) return Promise.reject(outOfTouch());
    let answer = known.get(key);
    if (!answer) {
      answer = load(key);
      known.set(key, answer);
      answer.catch(() => known.delete(key));
    }
    return answer;
  };
}
