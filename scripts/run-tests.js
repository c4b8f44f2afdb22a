// Runs the test files under the given paths, or all of them, and prints TAP. TAP_JOBS says how many run at once.
// tap's own runner would load a TypeScript compiler and two more loaders into each, which costs seconds a file.
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { checkHost } from '../test/support/machines.js';

const TIMEOUT_SECONDS = 840;
/** Tests mostly compute, but also wait for disks, leases and timeouts. Two for each core fill those waits. */
const JOBS = Number(process.env.TAP_JOBS) || Math.min(2 * availableParallelism(), 8);

/** These folders are passed over in a search. The slow tests run when they are named. */
const LEFT_OUT = ['node_modules', 'slow'];

function testFiles(path) {
  if (!statSync(path).isDirectory()) return [path];
  return readdirSync(path, { withFileTypes: true })
    .filter((entry) => (entry.isDirectory() ? !LEFT_OUT.includes(entry.name) : entry.name.endsWith('.test.js')))
    .flatMap((entry) => testFiles(join(path, entry.name)));
}

/** Files that run a cluster take longest, then those that run machines, and then a server. They go first, so that none is left at the end. */
function weight(file) {
  const source = readFileSync(file, 'utf8');
  if (source.includes('support/lxd.js')) return 3;
  if (/support\/(apps|machines)\.js|\/contract\.js/.test(source)) return 2;
  return /support\/(server|llm)\.js/.test(source) ? 1 : 0;
}

const paths = process.argv.length > 2 ? process.argv.slice(2) : ['test'];
const files = [...new Set(paths.flatMap(testFiles))].sort((a, b) => weight(b) - weight(a));
if (files.length === 0) throw new Error(`There are no tests in ${paths.join(', ')}.`);

// If this fails, each file that needs machines asks again, and fails with the reason.
if (weight(files[0]) >= 2) await checkHost().catch(() => {});

process.env.TAP_TIMEOUT = `${TIMEOUT_SECONDS}`;
t.setTimeout(0);
t.jobs = Math.min(JOBS, files.length);
t.plan(files.length);
for (const file of files) {
  const options = { timeout: TIMEOUT_SECONDS * 1000, buffered: t.jobs > 1, at: null, stack: '' };
  t.spawn('env', ['-u', 'NODE_OPTIONS', process.execPath, file], options, file);
}
