import { Agent, request } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BODIES } from '../test/support/llm.js';
import { must, ROOT, start, until } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { createAdmin } from '../test/support/user.js';
import { formatFigure, formatRow, interleaved, median, memoryOf } from './support.js';

const UPSTREAM_MS = 100;
const WORDS = Array(10).fill('word ');
const STREAMS = 1000;
const ALLOWED_MB = 200;

/** Starts the fake provider in its own process, so that the clients' load does not delay its responses. */
export async function startUpstream(scope) {
  const script = `import { startVendor } from ${JSON.stringify(join(ROOT, 'test/support/vendor.js'))};
    console.log(JSON.stringify(Object.assign(await startVendor({ teardown() {} }), { keep: false })));`;
  const running = start(process.execPath, ['--input-type=module', '-e', script]);
  scope.teardown(() => running.child.kill() && running.done);
  return JSON.parse(await until(running.stdout, running.stderr));
}

/** Starts a streaming call, and resolves at its first bytes to the elapsed `ms` and an `ended` promise. */
export function firstToken({ url, token, agent }, standIn) {
  const body = JSON.stringify({
    ...BODIES.chat,
    messages: [{ role: 'user', content: 'word '.repeat(400) }],
    stream: true,
    standIn,
  });
  const startedAt = performance.now();
  return new Promise((resolve, reject) => {
    const sent = request(
      `${url}/chat/completions`,
      { method: 'POST', agent, headers: { authorization: `Bearer ${token}` } },
      (response) => {
        if (response.statusCode !== 200) return reject(new Error(`A call got the status ${response.statusCode}.`));
        const ended = new Promise((done) => response.on('error', () => {}).on('close', done));
        response.once('data', () => resolve({ ms: performance.now() - startedAt, ended }));
      },
    );
    sent.on('error', reject).end(body);
  });
}

/**
 * Resolves to the median time to first token. Each client makes its calls in sequence, and their starts are staggered.
 */
async function medianFirstToken(clients, calls, target) {
  async function client(_, number) {
    const times = [];
    await sleep((number / clients) * 3 * UPSTREAM_MS);
    while (times.length < calls) {
      const { ms, ended } = await firstToken(target, { wait: UPSTREAM_MS, words: WORDS, gap: 20 });
      times.push(ms);
      await ended;
    }
    return times;
  }
  return median((await Promise.all(Array.from({ length: clients }, client))).flat());
}

/** Prices a model and gives the administrator credit. Resolves to the proxy's URL and a token. */
export async function setUpProxy(server, admin) {
  const input = 'admin price set gpt-test --provider openai --input 3 --output 15\nadmin credit operator 100000\n';
  await must(admin.ssh('', { input }));
  const { token } = await admin.json('token create --scope llm');
  return { url: `http://127.0.0.1:${server.ports.http}/llm/v1`, token };
}

export async function* llm(scope) {
  const upstream = await startUpstream(scope);
  const server = await startServer(scope, upstream.settings);
  const agent = new Agent({ keepAlive: true, maxFreeSockets: STREAMS });
  scope.teardown(() => agent.destroy());
  const proxied = { ...(await setUpProxy(server, await createAdmin(server))), agent };
  const direct = { ...proxied, url: `${upstream.url}/v1` };

  const before = memoryOf(server.pid);
  await medianFirstToken(100, 10, proxied);
  for (const [clients, maxRatio] of [
    [1, 1.03],
    [100, 1.1],
  ]) {
    const ms = await interleaved(5, {
      direct: () => medianFirstToken(clients, 9, direct),
      proxied: () => medianFirstToken(clients, 9, proxied),
    });
    yield formatRow(
      `LLM time to first token with ${clients} at once, against a direct call`,
      `${formatFigure(ms.proxied, 1)} and ${formatFigure(ms.direct, 1)} ms`,
      ms.proxied / ms.direct,
      ['<=', maxRatio],
    );
  }

  for (let open = 0; open < STREAMS; open += 100)
    await Promise.all(Array.from({ length: 100 }, () => firstToken(proxied, { words: WORDS, ending: 'stall' })));
  await sleep(2000);
  const addedMb = memoryOf(server.pid) - before;
  yield formatRow(
    `Memory added by ${formatFigure(STREAMS)} open LLM streams, against ${ALLOWED_MB} MB`,
    `${formatFigure(addedMb)} MB`,
    addedMb / ALLOWED_MB,
    ['<=', 1],
  );
}
