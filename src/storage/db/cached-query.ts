import { LRUCache } from 'lru-cache';
import { type ChangeFeed, type ChangeTopic, databaseOutOfSyncError } from './change-feed.js';

const MAX_ENTRIES = 10_000;

/**
 * Caches the results of `load` until anything under `topics` changes. A change also evicts loads that are still in
 * flight, so no later caller gets a stale result.
 */
export function cachedQuery<Value>(
  changes: Pick<ChangeFeed, 'subscribe' | 'isCurrent'>,
  topics: ChangeTopic[],
  load: (key: string) => Promise<Value>,
): (key: string) => Promise<Value> {
  const cache = new LRUCache<string, Promise<Value>>({ max: MAX_ENTRIES });
  for (const topic of topics) changes.subscribe(topic, () => cache.clear());
  return (key) => {
    if (!changes.isCurrent()) return Promise.reject(databaseOutOfSyncError());
    let result = cache.get(key);
    if (!result) {
      result = load(key);
      cache.set(key, result);
      result.catch(() => cache.delete(key));
    }
    return result;
  };
}
