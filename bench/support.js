import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { start, until } from '../test/support/run.js';

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

export async function timed(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/** A median, which works as a number. Half of the samples lie within about `spread` of it, as a share. */
function figureOf(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const [low, high] = [0.25, 0.75].map((share) => sorted[Math.floor(share * sorted.length)]);
  return { valueOf: () => median(values), spread: (high - low) / 2 / median(values) };
}

/** Measures each contestant in turn, `rounds` times over, so that a noisy moment falls on all of them. */
export async function interleaved(rounds, contestants) {
  const samples = Object.fromEntries(Object.keys(contestants).map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, measure] of Object.entries(contestants)) samples[name].push(await measure(round));
  }
  return Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, figureOf(values)]));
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

/** A line of /proc/PID/status, in MB. */
export function memoryOf(pid, field = 'VmRSS') {
  return (Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1]) * 1024) / 1e6;
}

/** A number, or a figure with its spread. */
export function whole(figure, decimals = 0) {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  const text = Number(figure).toLocaleString('en-US', digits);
  return figure.spread ? `${text} ±${Math.ceil(figure.spread * 100)}%` : text;
}

/** A row of the report. `target` is `['>=' or '<=', ratio]`, or undefined for a figure given only for context. */
export function row(what, figures, ratio, target) {
  const met = target && (target[0] === '>=' ? ratio >= target[1] : ratio <= target[1]);
  const verdict = target
    ? `${target[0] === '>=' ? 'at least' : 'at most'} ${target[1]}×: ${met ? 'met' : 'MISSED'}`
    : '';
  return `| ${what} | ${figures} | ${ratio.toFixed(target && Math.abs(ratio - target[1]) < 0.02 ? 3 : 2)}× | ${verdict} |`;
}

/** How far the server's peak resident memory rises above where it stood, while `work` runs. */
export async function growth(pid, work) {
  writeFileSync(`/proc/${pid}/clear_refs`, '5');
  const before = memoryOf(pid);
  await work();
  return memoryOf(pid, 'VmHWM') - before;
}
