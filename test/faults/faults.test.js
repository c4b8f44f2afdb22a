import { fileURLToPath } from 'node:url';
import t from 'tap';
import { CACHE, checkHost } from '../support/machines.js';
import { run } from '../support/run.js';
import { FAULTS } from './faults.js';

await checkHost();
if (process.getuid() !== 0) throw new Error('This needs root, to mount a disk.');

async function soak(...args) {
  const script = fileURLToPath(new URL('soak.js', import.meta.url));
  const { stdout, stderr } = await run('unshare', ['--mount', process.execPath, script, ...args], {
    env: { BERTH_CACHE: CACHE, TEST_HOST_CHECKED: '1' },
  });
  if (!stdout) throw new Error(stderr);
  return [JSON.parse(stdout), stderr];
}

t.test('nothing that was acknowledged is lost to any kind of fault', async (t) => {
  const kinds = Object.keys(FAULTS);
  const [{ faults, acknowledged, losses }, log] = await soak('--faults', `${kinds.length}`);
  t.same(losses, [], 'no loss', { log });
  t.same(Object.keys(faults).sort(), kinds.sort());
  t.ok(acknowledged > 0);
});

t.test('the fault run reports a loss when fsync is disabled', async (t) => {
  const [{ losses }] = await soak('--faults', '20', '--only', 'power', '--without-fsync');
  t.match(losses.join('\n'), /live (version|release)|lost the commit/);
});
