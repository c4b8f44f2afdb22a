// Load generators. Each runs on the second core, rejects if any request fails, and resolves to requests per second.
import { readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { must, run, scratch } from '../test/support/run.js';

export const ON_SERVER_CORE = ['taskset', '-c', '0'];
export const ON_CLIENT_CORE = ['taskset', '-c', '1'];
const CONNECTIONS = 50;
const SAMPLE_MS = 400;
const HANDSHAKES_PER_SECOND = 400;
const H2LOAD_FAILED = /[1-9]\d* (failed|errored|timeout|[345]xx)/;

async function runGenerator(command, failurePattern) {
  const output = await must(run(ON_CLIENT_CORE[0], [...ON_CLIENT_CORE.slice(1), ...command]));
  if (failurePattern.test(output)) throw new Error(`Requests failed:\n${output}`);
  return output;
}

const headerFlags = (host, headers = []) => [`Host: ${host}`, ...headers].flatMap((line) => ['-H', line]);

/**
 * Generates keep-alive HTTP/1.1 load. `prefix` goes before the command, and `script` is the path of a wrk Lua script.
 */
export async function wrk(url, host, seconds, { prefix = [], headers, script } = {}) {
  const options = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout', '10s', ...(script ? ['-s', script] : [])];
  const output = await runGenerator(
    [...prefix, 'wrk', ...options, ...headerFlags(host, headers), url],
    /Non-2xx|Socket errors/,
  );
  return Number(/Requests\/sec:\s+([\d.]+)/.exec(output)[1]);
}

/** Writes a wrk script that picks randomly among `[host, path]` pairs, and returns its path. */
export function randomRequests(pairs) {
  const script = join(scratch(), 'random.lua');
  writeFileSync(`${script}.txt`, pairs.map((pair) => `${pair.join(' ')}\n`).join(''));
  writeFileSync(
    script,
    `all = {}
    function init()
      for line in io.lines('${script}.txt') do
        local host, path = line:match('(%S+) (%S+)')
        wrk.headers.Host = host
        table.insert(all, wrk.format('GET', path))
      end
    end
    function request() return all[math.random(#all)] end`,
  );
  return script;
}

function h2loadTarget(url, host) {
  const { port, pathname } = new URL(url);
  return [`--connect-to=127.0.0.1:${port}`, `https://${host}:${port}${pathname}`];
}

/** Generates HTTP/2 load, with ten streams on each of five connections. */
export async function h2load(url, host, seconds) {
  const options = ['-c5', `-m${CONNECTIONS / 5}`, `-D${seconds}`];
  const output = await runGenerator(['h2load', ...options, ...h2loadTarget(url, host)], H2LOAD_FAILED);
  if (!output.includes('Application protocol: h2')) throw new Error(`That was not HTTP/2:\n${output}`);
  return Number(/([\d.]+) req\/s/.exec(output)[1]);
}

/** Returns how many seconds the servers' core has been idle since boot. */
const idleOnServerCore = () => Number(/^cpu0 (?:\d+ ){3}(\d+)/m.exec(readFileSync('/proc/stat', 'utf8'))[1]) / 100;

/**
 * Makes a full TLS handshake for each request, and divides by the time that the server's core was busy. A handshake
 * costs the client as much as the server, so wall-clock time would measure the client.
 */
export async function handshakes(url, host, seconds) {
  const count = HANDSHAKES_PER_SECOND * seconds;
  const options = [
    '--h1',
    '--groups=X25519',
    `-n${count}`,
    `-c${count}`,
    '-r10',
    `--rate-period=${10_000 / HANDSHAKES_PER_SECOND}ms`,
  ];
  const [startedAt, idle] = [performance.now(), idleOnServerCore()];
  await runGenerator(['h2load', ...options, ...h2loadTarget(url, host)], H2LOAD_FAILED);
  return count / ((performance.now() - startedAt) / 1000 - (idleOnServerCore() - idle));
}

/** Resolves to a response's decompressed body, and rejects unless its status is 200. */
export function fetchBody(url, host, { headers, agent = false } = {}) {
  // Peers use self-signed certificates, and only the body matters here.
  const options = { agent, servername: host, rejectUnauthorized: false, headers: { host, ...headers } };
  return new Promise((resolve, reject) => {
    (url.startsWith('https') ? https : http)
      .get(url, options, async (response) => {
        if (response.statusCode !== 200) return reject(new Error(`${url} answered ${response.statusCode}.`));
        const bytes = Buffer.concat(await response.toArray());
        resolve(response.headers['content-encoding'] === 'gzip' ? gunzipSync(bytes) : bytes);
      })
      .on('error', reject);
  });
}

/**
 * Checks sample bodies while `load` runs, because the generators check only statuses. `sample` resolves to whether one
 * body is correct.
 */
export async function withSamples(load, sample) {
  let done = false;
  const sampling = async () => {
    for (await sleep(SAMPLE_MS); !done; await sleep(SAMPLE_MS))
      if (!(await sample())) throw new Error('A body was wrong.');
  };
  const finished = load.finally(() => {
    done = true;
  });
  return (await Promise.all([finished, sampling()]))[0];
}
