/* Load generators. Each runs on the second core, fails if any request did, and resolves to requests a second. */
import { writeFileSync } from 'node:fs';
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

/** HTTP/2, with ten streams on each of five connections. */
export async function h2load(url, host, seconds) {
  const { port, pathname } = new URL(url);
  const options = ['-c5', `-m${CONNECTIONS / 5}`, `-D${seconds}`, `--connect-to=127.0.0.1:${port}`];
  const failed = /[1-9]\d* (failed|errored|timeout|[345]xx)|Application protocol: http\/1/;
  const output = await generate(['h2load', ...options, `https://${host}:${port}${pathname}`], failed);
  return Number(/([\d.]+) req\/s/.exec(output)[1]);
}

/** A full TLS handshake for each request. */
export async function handshakes(url, host, seconds) {
  const failed = /Failed requests: +[1-9]|Non-2xx/;
  const output = await generate(['ab', '-q', '-c20', '-t', `${seconds}`, ...asFlags(host), url], failed);
  return Number(/Requests per second: +([\d.]+)/.exec(output)[1]);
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
