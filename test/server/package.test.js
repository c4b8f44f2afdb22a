import { chmodSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { must, ROOT, run, scratch } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

const NOBODY = 65534;
const asRoot = process.getuid() === 0;

// npm needs the developer's registry settings, but not tap's loaders or the outer npm run.
const npmEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^(NODE_OPTIONS|_TAP|TAP|npm_(?!config_registry))/.test(name)),
);
const npm = (cwd, ...args) =>
  must(run('npm', [...args, '--no-audit', '--no-fund', '--prefer-offline'], { cwd, env: npmEnv }));

// A copy is packed, because packing rebuilds dist/ and other tests are running from it.
const copy = scratch();
await must(
  run('cp', ['-R', ...readdirSync(ROOT).filter((name) => !/^(node_modules|test|\.git|\.tap)$/.test(name)), copy], {
    cwd: ROOT,
  }),
);
await must(run('ln', ['-s', join(ROOT, 'node_modules'), copy]));
// The types were checked by the first build, and that is most of the compiler's work.
const tsconfig = JSON.parse(readFileSync(join(copy, 'tsconfig.json')));
tsconfig.compilerOptions.noCheck = true;
writeFileSync(join(copy, 'tsconfig.json'), JSON.stringify(tsconfig));
const tarball = join(copy, (await npm(copy, 'pack', '--silent')).trim());

const outer = scratch();
const home = join(outer, 'a-private-home-with-a-long-name'.padEnd(150, '-x'));
mkdirSync(home, { mode: 0o700 });
chmodSync(outer, 0o755);
writeFileSync(join(home, 'package.json'), '{}');
await npm(home, 'install', '--ignore-scripts', tarball);

async function checkServesPush(t, prefix, name) {
  const folders = { BERTH_DATA: join(home, name, 'data'), BERTH_CACHE: join(home, name, 'cache') };
  const server = await startServer(t, folders, {
    command: [...prefix, join(home, 'node_modules/.bin/berth'), 'serve'],
    cwd: '/',
  });
  await (await createUser(server, 'alice')).site('hello', { 'index.html': name });
  t.equal(await server.text('hello'), name);
  t.match(await server.text(''), 'git push');
}

t.test('the package, installed without its scripts in a private home, serves a push', (t) =>
  checkServesPush(t, [], 'installer'),
);

if (asRoot) {
  t.test('the installed package serves a push when an ordinary user runs it', async (t) => {
    await must(run('chown', ['-R', `${NOBODY}:${NOBODY}`, home]));
    // Node itself may be installed where only root can read it.
    await must(run('cp', [process.execPath, join(outer, 'node')]));
    await checkServesPush(
      t,
      ['setpriv', `--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups', join(outer, 'node')],
      'ordinary',
    );
  });
}
