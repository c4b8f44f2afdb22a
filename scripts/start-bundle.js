// Loads a bundled program with its V8 code cache. The build copies this file into dist/bundle, next to the bundles.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { Script } from 'node:vm';

/**
 * Runs a bundle and returns its exports. V8 ignores a code cache from another version, and compiles the source instead.
 */
export function load(name) {
  const filename = fileURLToPath(new URL(`${name}.cjs`, import.meta.url));
  const script = new Script(readFileSync(filename, 'latin1'), {
    filename,
    cachedData: readFileSync(`${filename}.cache`),
  });
  const module = {};
  script.runInThisContext()(module, createRequire(filename), import.meta.url);
  return { script, ...module.exports };
}
