/** Large packages that many servers never use. Each is loaded on first use, which saves start-up time and memory. */
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

/** Returns a getter that creates its value on the first call. `peek` returns the value only if it already exists. */
export function lazily<T>(make: () => T): (() => T) & { ifMade(): T | undefined } {
  let made: T | undefined;
  function get(): T {
    made ??= make();
    return made;
  }
  return Object.assign(get, { ifMade: () => made });
}

export const chokidar = lazily((): typeof import('chokidar') => require('chokidar'));
export const genaiPrices = lazily((): typeof import('@pydantic/genai-prices') => require('@pydantic/genai-prices'));
export const isomorphicGit = lazily((): typeof import('isomorphic-git') => require('isomorphic-git'));
export const tldts = lazily((): typeof import('tldts') => require('tldts'));
export const undici = lazily((): typeof import('undici') => require('undici'));
export const yauzl = lazily((): typeof import('yauzl') => require('yauzl'));
