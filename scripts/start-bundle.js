// The build copies this into dist/bundle, beside the programs that it starts.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';
import { Script } from 'node:vm';

/** V8 takes the compiled code only if the same version made it, and otherwise compiles the text. */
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
