import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { start, until } from '../test/support/run.js';

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

/** Resolves to how long `work` takes, in milliseconds. */
export async function timed(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/**
 * Returns the samples' median as an object that converts to a number. `spread` is half the interquartile range, as a
 * fraction of the median.
 */
export function summarize(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const [low, high] = [0.25, 0.75].map((quantile) => sorted[Math.floor(quantile * sorted.length)]);
  return { valueOf: () => median(values), spread: (high - low) / 2 / median(values) };
}

/** Runs the measurements in rotation for `rounds` rounds, so that noise affects all of them equally. */
export async function interleaved(rounds, measurements) {
  const samples = Object.fromEntries(Object.keys(measurements).map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, measure] of Object.entries(measurements)) samples[name].push(await measure(round));
  }
  return Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, summarize(values)]));
}

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

/** Starts a server to compare with, and waits until it listens on `port` in its own network namespace. */
export async function startPeer(scope, port, command, options) {
  const peer = start(command[0], command.slice(1), options);
  scope.teardown(() => peer.child.kill() && peer.done);
  const listening = `:${port.toString(16).toUpperCase().padStart(4, '0')} 00000000:0000 0A`;
  await until(() => readFileSync(`/proc/${peer.child.pid}/net/tcp`, 'utf8').includes(listening), peer.stderr, 30);
  return peer;
}

/** Returns a memory field of /proc/PID/status, in MB. */
export function memoryOf(pid, field = 'VmRSS') {
  return (Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024) / 1e6;
}

/** Formats a number, followed by its spread if it has one. */
export function formatFigure(figure, decimals = 0) {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const text = Number(figure).toLocaleString('en-US', digits);
  return figure.spread ? `${text} ±${Math.ceil(figure.spread * 100)}%` : text;
}

/** Formats a row of the report. `target` is `['>=' or '<=', ratio]`, or undefined if the row has no target. */
export function formatRow(title, figures, ratio, target) {
  const met = target && (target[0] === '>=' ? ratio >= target[1] : ratio <= target[1]);
  const verdict = target
    ? `${target[0] === '>=' ? 'at least' : 'at most'} ${target[1]}×: ${met ? 'met' : 'MISSED'}`
    : '';
  return `| ${title} | ${figures} | ${ratio.toFixed(target && Math.abs(ratio - target[1]) < 0.02 ? 3 : 2)}× | ${verdict} |`;
}

/** Resolves to how far a process's peak resident memory rises while `work` runs, in MB. */
export async function memoryGrowth(pid, work) {
  writeFileSync(`/proc/${pid}/clear_refs`, '5');
  const before = memoryOf(pid);
  await work();
  return memoryOf(pid, 'VmHWM') - before;
}
