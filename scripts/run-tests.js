// Runs the test files under the given paths, or everything but test/slow. It prints a line as each file finishes, and
// ends with the failures and a count. TAP_JOBS sets how many files run at a time, and TEST_ORDER=reverse runs each
// file's tests from last to first.
//
// tap's own runner would load a TypeScript compiler and two more loaders into each file, which costs seconds a file.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Parser } from 'tap-parser';

const SLOW_TESTS = 'test/slow';
const OUTPUT_FOLDER = '.tap/output';
/** How long one file may run. */
const TIMEOUT_SECONDS = { usual: 840, slow: 1800 };
/** How long a file that has timed out gets to report and clean up, before it is killed. */
const GRACE_SECONDS = 60;
const MAX_STDERR_LINES = 30;
/** Tests mostly compute, but also wait for disks, leases and timeouts. Two files for each core fill those waits. */
const JOBS = Number(process.env.TAP_JOBS) || Math.min(2 * availableParallelism(), 8);
const WRAPPER = process.env.TEST_ORDER === 'reverse' ? ['test/support/run-reversed.js'] : [];

/** What a file starts, from the quickest kind to the slowest. */
const COST = { nothing: 0, server: 1, machines: 2, cluster: 3 };

function findTestFiles(path) {
  if (!statSync(path).isDirectory()) return [path];
  return readdirSync(path, { withFileTypes: true })
    .filter((entry) => (entry.isDirectory() ? entry.name !== 'node_modules' : entry.name.endsWith('.test.js')))
    .map((entry) => join(path, entry.name))
    .filter((child) => child !== SLOW_TESTS)
    .flatMap(findTestFiles);
}

/** Estimates how long a file takes from the helpers that it imports. */
function costOf(file) {
  const source = readFileSync(file, 'utf8');
  if (source.includes('support/lxd.js')) return COST.cluster;
  if (/support\/(apps|machines)\.js|\/contract\.js/.test(source)) return COST.machines;
  return /support\/(server|llm)\.js/.test(source) ? COST.server : COST.nothing;
}

const indent = (text) => text.trimEnd().replace(/^/gm, '    ');

function describeFailure({ fullname, diag }) {
  const { at, diff, pattern, found, error, stack } = diag ?? {};
  const place = at && `at ${at.fileName}:${at.lineNumber}`;
  const comparison = diff ?? (pattern && `pattern: ${pattern}\nfound: ${JSON.stringify(found)}`);
  const details = [place, comparison || error?.message || stack].filter(Boolean).join('\n');
  return `${fullname}\n${indent(details)}`;
}

/** Runs one file. A file that crashes or checks nothing has a failure too, although none of its assertions failed. */
async function runFile(file) {
  const startedAt = performance.now();
  const timeoutSeconds = file.includes(SLOW_TESTS) ? TIMEOUT_SECONDS.slow : TIMEOUT_SECONDS.usual;
  const { NODE_OPTIONS: _, ...env } = process.env;
  const child = spawn(process.execPath, ['--enable-source-maps', ...WRAPPER, file], {
    env: { ...env, TAP: '1', TAP_TIMEOUT: `${timeoutSeconds}` },
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: (timeoutSeconds + GRACE_SECONDS) * 1000,
    killSignal: 'SIGKILL',
  });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  const closed = once(child, 'close');
  const [status, signal] = await once(child, 'exit');
  // A process that the test left behind may hold the pipes open.
  await Promise.race([closed, sleep(2000, undefined, { ref: false })]);
  child.stdout.destroy();
  child.stderr.destroy();

  let passed = 0;
  const failures = [];
  const parser = new Parser();
  parser.on('pass', () => passed++).on('fail', (result) => failures.push(describeFailure(result)));
  parser.end(output.stdout);
  if (failures.length === 0 && (status !== 0 || !parser.ok || passed === 0)) {
    const stderr = output.stderr.split('\n').slice(-MAX_STDERR_LINES).join('\n');
    failures.push(`It ended with ${signal ?? `status ${status}`} after ${passed} assertions.\n${indent(stderr)}`);
  }

  const outputFile = join(OUTPUT_FOLDER, `${file.replaceAll('../', '')}.tap`);
  mkdirSync(dirname(outputFile), { recursive: true });
  writeFileSync(outputFile, output.stdout + output.stderr);
  return { file, passed, failures, outputFile, seconds: Math.round((performance.now() - startedAt) / 1000) };
}

/** Runs the files in order, JOBS at a time, and prints a line as each one finishes. */
async function runAll(files) {
  const waiting = [...files];
  const results = [];
  async function work() {
    for (let file = waiting.shift(); file; file = waiting.shift()) {
      const result = await runFile(file);
      results.push(result);
      const position = `${results.length}`.padStart(`${files.length}`.length);
      const verdict = result.failures.length > 0 ? 'FAIL' : 'ok  ';
      console.log(`[${position}/${files.length}] ${verdict} ${file} (${result.seconds} s)`);
    }
  }
  await Promise.all(Array.from({ length: JOBS }, work));
  return results;
}

function printSummary(results) {
  for (const { file, failures, outputFile } of results.filter((result) => result.failures.length > 0)) {
    console.log(`\nFAIL ${file} (its whole output is in ${outputFile})`);
    for (const failure of failures) console.log(indent(failure));
  }
  const passed = results.reduce((sum, result) => sum + result.passed, 0);
  const failed = results.reduce((sum, result) => sum + result.failures.length, 0);
  console.log(`\nAssertions in ${results.length} files, after ${Math.round(process.uptime())} s:`);
  console.log(`${passed} passed, ${failed} failed`);
}

const paths = process.argv.length > 2 ? process.argv.slice(2) : ['test'];
// The slowest files go first, so that none of them is left to run alone at the end.
const files = [...new Set(paths.flatMap(findTestFiles))].sort((a, b) => costOf(b) - costOf(a));
if (files.length === 0) throw new Error(`There are no tests in ${paths.join(', ')}.`);

if (costOf(files[0]) >= COST.machines) {
  // This prepares the host once for all files. If it fails, each file that needs machines fails with the reason.
  const { checkHost } = await import('../test/support/machines.js');
  await checkHost().catch(() => {});
}

console.log(`Running ${files.length} test files, ${Math.min(JOBS, files.length)} at a time.`);
const results = await runAll(files);
printSummary(results);
process.exitCode = results.some((result) => result.failures.length > 0) ? 1 : 0;
