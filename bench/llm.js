import { Agent, request } from 'node:http';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { BODIES } from '../test/support/llm.js';
import { must, ROOT, start, until } from '../test/support/run.js';
import { startServer } from '../test/support/server.js';
import { createAdmin } from '../test/support/user.js';
import { interleaved, median, memoryOf, row, whole } from './support.js';

const UPSTREAM_MS = 100;
const WORDS = Array(10).fill('word ');
const STREAMS = 1000;
const ALLOWED_MB = 200;

/** In a process of its own, so that it answers on time whatever the clients are doing. */
export async function startUpstream(scope) {
  const script = `import { startVendor } from ${JSON.stringify(join(ROOT, 'test/support/vendor.js'))};
    console.log(JSON.stringify(Object.assign(await startVendor({ teardown() {} }), { keep: false })));`;
  const running = start(process.execPath, ['--input-type=module', '-e', script]);
  scope.teardown(() => running.child.kill() && running.done);
  return JSON.parse(await until(running.stdout, running.stderr));
}

/** Resolves at a stream's first bytes, to how long they took and a promise for its end. */
export function firstToken({ url, token, agent }, standIn) {
  const body = JSON.stringify({
    ...BODIES.chat,
    messages: [{ role: 'user', content: 'word '.repeat(400) }],
    stream: true,
    standIn,
  });
  const began = performance.now();
  return new Promise((resolve, reject) => {
    const sent = request(
      `${url}/chat/completions`,
      { method: 'POST', agent, headers: { authorization: `Bearer ${token}` } },
      (response) => {
        if (response.statusCode !== 200) return reject(new Error(`A call got the status ${response.statusCode}.`));
        const ended = new Promise((done) => response.on('error', () => {}).on('close', done));
        response.once('data', () => resolve({ ms: performance.now() - began, ended }));
      },
    );
    sent.on('error', reject).end(body);
  });
}

/** Each client makes one call after another. They start spread over the time that a call takes. */
async function medianWith(clients, calls, target) {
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

/** Prices a model and gives the administrator credit. Resolves to where to call, and with what. */
export async function openProxy(server, admin) {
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
  const proxied = { ...(await openProxy(server, await createAdmin(server))), agent };
  const direct = { ...proxied, url: `${upstream.url}/v1` };

  const before = memoryOf(server.pid);
  await medianWith(100, 10, proxied);
  for (const [clients, most] of [
    [1, 1.03],
    [100, 1.1],
  ]) {
    const ms = await interleaved(5, {
      direct: () => medianWith(clients, 9, direct),
      proxied: () => medianWith(clients, 9, proxied),
    });
    yield row(
      `LLM time to first token with ${clients} at once, against a direct call`,
      `${whole(ms.proxied, 1)} and ${whole(ms.direct, 1)} ms`,
      ms.proxied / ms.direct,
      ['<=', most],
    );
  }

  for (let open = 0; open < STREAMS; open += 100)
    await Promise.all(Array.from({ length: 100 }, () => firstToken(proxied, { words: WORDS, ending: 'stall' })));
  await sleep(2000);
  const added = memoryOf(server.pid) - before;
  yield row(
    `Memory added by ${whole(STREAMS)} open LLM streams, against ${ALLOWED_MB} MB`,
    `${whole(added)} MB`,
    added / ALLOWED_MB,
    ['<=', 1],
  );
}
