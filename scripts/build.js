// Compiles src/ into a fresh dist/, so that a deleted source file leaves nothing behind.
// The build only removes the types, which takes seconds. `npm run lint` checks them.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const BROWSER_SCRIPTS = 'src/web/browser/';

// For `npm install -g GIT_URL`, npm runs this script in a clone whose development packages it has left out.
if (!existsSync(join(ROOT, 'node_modules/esbuild'))) {
  const install = ['ci', '--global=false', `--prefix=${ROOT}`, '--include=dev', '--ignore-scripts'];
  spawnSync('npm', install, { cwd: ROOT, stdio: 'inherit' });
}
// These imports are dynamic because esbuild may have been installed a moment ago.
const { build } = await import('esbuild');
const { bundle } = await import('./bundle.js');

/** Writes one module to dist/ for each source file. */
function compile(entryPoints, { sourcemap }) {
  const output = { outbase: 'src', outdir: 'dist', format: 'esm', target: 'es2023', charset: 'utf8' };
  return build({ absWorkingDir: ROOT, entryPoints, ...output, sourcemap, sourcesContent: false });
}

const sources = readdirSync(join(ROOT, 'src'), { recursive: true })
  .filter((path) => path.endsWith('.ts'))
  .map((path) => join('src', path));
const browserSources = sources.filter((path) => path.startsWith(BROWSER_SCRIPTS));
const serverSources = sources.filter((path) => !path.startsWith(BROWSER_SCRIPTS));

rmSync(join(ROOT, 'dist'), { recursive: true, force: true });
await compile(serverSources, { sourcemap: true });
// The server does not serve source maps, so scripts for browsers must not point to one.
await compile(browserSources, { sourcemap: false });
await bundle();
chmodSync(join(ROOT, 'dist/cli/main.js'), 0o755);
writeFileSync(join(ROOT, 'dist/.built'), '');
