/** Large packages that many servers never use. Each is loaded on first use, which saves start-up time and memory. */
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);

/** Returns a getter that creates its value on the first call. `peek` returns the value only if it already exists. */
export function lazily<T>(create: () => T): (() => T) & { peek(): T | undefined } {
  let value: T | undefined;
  function get(): T {
    value ??= create();
    return value;
  }
  return Object.assign(get, { peek: () => value });
}

export const chokidar = lazily((): typeof import('chokidar') => require('chokidar'));
export const genaiPrices = lazily((): typeof import('@pydantic/genai-prices') => require('@pydantic/genai-prices'));
export const isomorphicGit = lazily((): typeof import('isomorphic-git') => require('isomorphic-git'));
export const tldts = lazily((): typeof import('tldts') => require('tldts'));
export const undici = lazily((): typeof import('undici') => require('undici'));
export const yauzl = lazily((): typeof import('yauzl') => require('yauzl'));
