// Compiles src/ into a fresh dist/, so that a deleted source file leaves nothing behind.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const root = new URL('..', import.meta.url);
const tsc = fileURLToPath(new URL('node_modules/typescript/bin/tsc', root));

// For `npm install -g GIT_URL`, npm runs this in a clone whose development packages it has left out.
if (!existsSync(tsc)) {
  const install = ['ci', '--global=false', `--prefix=${fileURLToPath(root)}`, '--include=dev', '--ignore-scripts'];
  spawnSync('npm', install, { cwd: root, stdio: 'inherit' });
}

rmSync(new URL('dist', root), { recursive: true, force: true });
for (const project of ['.', 'src/browser']) {
  const { status } = spawnSync(process.execPath, [tsc, '-p', project], { cwd: root, stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}
// Not imported above, because esbuild may have been installed only just.
await (await import('./bundle.js')).bundle();
chmodSync(new URL('dist/cli/main.js', root), 0o755);
writeFileSync(new URL('dist/.built', root), '');
