/* Load generators. Each runs on the second core, fails if any request did, and resolves to requests a second. */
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
const HANDSHAKES_A_SECOND = 400;
const H2LOAD_FAILED = /[1-9]\d* (failed|errored|timeout|[345]xx)/;

async function generate(command, failed) {
  const output = await must(run(ON_CLIENT_CORE[0], [...ON_CLIENT_CORE.slice(1), ...command]));
  if (failed.test(output)) throw new Error(`Requests failed:\n${output}`);
  return output;
}

const asFlags = (host, headers = []) => [`Host: ${host}`, ...headers].flatMap((line) => ['-H', line]);

/** Keep-alive HTTP/1.1. `prefix` goes before the command, and `script` is one of wrk's. */
export async function wrk(url, host, seconds, { prefix = [], headers, script } = {}) {
  const options = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout', '10s', ...(script ? ['-s', script] : [])];
  const output = await generate(
    [...prefix, 'wrk', ...options, ...asFlags(host, headers), url],
    /Non-2xx|Socket errors/,
  );
  return Number(/Requests\/sec:\s+([\d.]+)/.exec(output)[1]);
}

/** A script that has wrk choose at random among pairs of a host and a path. */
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

/** HTTP/2, with ten streams on each of five connections. */
export async function h2load(url, host, seconds) {
  const options = ['-c5', `-m${CONNECTIONS / 5}`, `-D${seconds}`];
  const output = await generate(['h2load', ...options, ...h2loadTarget(url, host)], H2LOAD_FAILED);
  if (!output.includes('Application protocol: h2')) throw new Error(`That was not HTTP/2:\n${output}`);
  return Number(/([\d.]+) req\/s/.exec(output)[1]);
}

/** In seconds since boot. */
const idleOnServerCore = () => Number(/^cpu0 (?:\d+ ){3}(\d+)/m.exec(readFileSync('/proc/stat', 'utf8'))[1]) / 100;

/**
 * A full TLS handshake for each request, counted for each second that the server's core was busy. A handshake costs the
 * generator as much as a server, so the clock would measure the generator.
 */
export async function handshakes(url, host, seconds) {
  const count = HANDSHAKES_A_SECOND * seconds;
  const options = [
    '--h1',
    '--groups=X25519',
    `-n${count}`,
    `-c${count}`,
    '-r10',
    `--rate-period=${10_000 / HANDSHAKES_A_SECOND}ms`,
  ];
  const [began, idle] = [performance.now(), idleOnServerCore()];
  await generate(['h2load', ...options, ...h2loadTarget(url, host)], H2LOAD_FAILED);
  return count / ((performance.now() - began) / 1000 - (idleOnServerCore() - idle));
}

/** Resolves to the body of an answer whose status is 200, decoded. */
export function fetchBody(url, host, { headers, agent = false } = {}) {
  // Each peer has a certificate of its own making, and it is the bytes that are in question.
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

/** The generators look only at statuses, so bodies are sampled beside them. `sample` resolves to whether one is right. */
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
