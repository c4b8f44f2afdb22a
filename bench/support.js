import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { must, run, start, until } from '../test/support/run.js';

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

export async function timed(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/** Measures each contestant in turn, `rounds` times over, so that a noisy moment falls on all of them. */
export async function interleaved(rounds, contestants) {
  const samples = Object.fromEntries(Object.keys(contestants).map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, measure] of Object.entries(contestants)) samples[name].push(await measure(round));
  }
  return Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, median(values)]));
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Starts another server, and resolves once it listens on `port`, in whichever network it is. */
export async function startPeer(scope, port, command, options) {
  const peer = start(command[0], command.slice(1), options);
  scope.teardown(() => peer.child.kill() && peer.done);
  const listening = `:${port.toString(16).toUpperCase().padStart(4, '0')} 00000000:0000 0A`;
  await until(() => readFileSync(`/proc/${peer.child.pid}/net/tcp`, 'utf8').includes(listening), peer.stderr, 30);
  return peer;
}

/** Servers under load get the first core, and wrk the second. */
export const ON_SERVER_CORE = ['taskset', '-c', '0'];

/** Requests a second, over 50 connections. Any failed request fails the benchmark. */
export async function wrk(url, host, seconds, { prefix = [], headers = [], options: more = [] } = {}) {
  const options = [
    '-t1',
    '-c50',
    `-d${seconds}s`,
    '--timeout',
    '10s',
    ...[`Host: ${host}`, ...headers].flatMap((line) => ['-H', line]),
  ];
  const output = await must(run('taskset', ['-c', '1', ...prefix, 'wrk', ...options, ...more, url]));
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`Requests failed:\n${output}`);
  return Number(/Requests\/sec:\s+([\d.]+)/.exec(output)[1]);
}

/** A line of /proc/PID/status, in MB. */
export function memoryOf(pid, field = 'VmRSS') {
  return (Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024) / 1e6;
}

export const whole = (number) => Math.round(number).toLocaleString('en-US');

/** A row of the report. `target` is `['>=' or '<=', ratio]`, or undefined for a figure given only for context. */
export function row(what, figures, ratio, target) {
  const met = target && (target[0] === '>=' ? ratio >= target[1] : ratio <= target[1]);
  const verdict = target
    ? `${target[0] === '>=' ? 'at least' : 'at most'} ${target[1]}×: ${met ? 'met' : 'MISSED'}`
    : '';
  return `| ${what} | ${figures} | ${ratio.toFixed(2)}× | ${verdict} |`;
}

/** How far the server's peak resident memory rises above where it stood, while `work` runs. */
export async function growth(pid, work) {
  writeFileSync(`/proc/${pid}/clear_refs`, '5');
  const before = memoryOf(pid);
  await work();
  return memoryOf(pid, 'VmHWM') - before;
}
