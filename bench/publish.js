import { once } from 'node:events';
import { appendFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { apiAs, page } from '../test/support/api.js';
import { must, run, scratch } from '../test/support/run.js';
import { berth as program, startServer } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { MANUAL } from './manual.js';
import { formatFigure, formatRow, interleaved, memoryGrowth, timed } from './support.js';

const ROUNDS = 31;
const LARGE_BYTES = 1e9;
const ALLOWED_MB = 100;

/** Starts a relay to `port` that counts the bytes that clients send, including headers. */
async function startCountingRelay(scope, port) {
  const counted = { bytes: 0 };
  const relay = net.createServer((socket) => {
    const upstream = net.connect(port, '127.0.0.1');
    for (const [from, to] of [
      [socket, upstream],
      [upstream, socket],
    ])
      from.on('error', () => to.destroy()).pipe(to);
    socket.on('data', (chunk) => Object.assign(counted, { bytes: counted.bytes + chunk.length }));
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  scope.teardown(() => relay.close());
  return Object.assign(counted, { url: `http://localhost:${relay.address().port}` });
}

export async function* publish(scope) {
  const berth = await startServer(scope);
  const user = await createUser(berth, 'bench');
  const api = await apiAs(berth, user);
  const { token } = api;
  const curl = (path, ...flags) => {
    const commonFlags = ['-sSf', '--cacert', join(berth.data, 'ca.pem'), '-H', '@-', '-X', 'PUT'];
    return must(
      run('curl', [...commonFlags, ...flags, `https://localhost:${berth.ports.https}/api/v1${path}`], {
        input: `Authorization: Bearer ${token}`,
      }),
    );
  };
  async function checkLive(name, path, text) {
    if (!(await berth.text(name, path)).endsWith(text))
      throw new Error(`${name} was not live when its publish returned.`);
  }

  const pushed = await user.site('pushed', { 'index.html': 'first' });
  await curl('/sites/published', '--json', JSON.stringify(page('first')));
  const measurement = (name, prepare, send) => async (round) => {
    const text = `${'<p>A page</p>\n'.repeat(150)}${round} ${performance.now()}`;
    await prepare(text);
    const elapsed = await timed(() => send(text));
    await checkLive(name, '/', text);
    return elapsed;
  };
  const ms = await interleaved(ROUNDS, {
    call: measurement(
      'published',
      () => {},
      (text) => api.must('PUT /sites/published', page(text)),
    ),
    curl: measurement(
      'published',
      () => {},
      (text) => curl('/sites/published', '--json', JSON.stringify(page(text))),
    ),
    push: measurement(
      'pushed',
      (text) => pushed.commit({ 'index.html': text }),
      () => must(pushed.push()),
    ),
  });
  const comparisonRow = (title, elapsed, target) =>
    formatRow(title, `${formatFigure(elapsed)} and ${formatFigure(ms.push)} ms`, elapsed / ms.push, target);
  yield comparisonRow('One-page publish as an HTTPS call, against a push', ms.call, ['<=', 0.5]);
  yield comparisonRow('The same by starting curl', ms.curl, ['<=', 0.5]);

  const large = join(scratch(), 'large.bin');
  await must(run('sh', ['-c', `head -c ${LARGE_BYTES} /dev/urandom > ${large}`]));
  // Restart, so that the upload cannot reuse memory that is already allocated.
  await berth.stop();
  await berth.start();
  await curl('/sites/large', '--json', JSON.stringify(page('first')));
  const addedMb = await memoryGrowth(berth.pid, () =>
    curl('/sites/large/files/large.bin', '-H', 'Prefer: wait=600', '-T', large),
  );
  const { headers } = await berth.get('large', '/large.bin', { method: 'HEAD' });
  if (Number(headers['content-length']) !== LARGE_BYTES) throw new Error('The large file is not served whole.');
  yield formatRow(
    `Memory added by a 1 GB upload, against ${ALLOWED_MB} MB`,
    `${formatFigure(addedMb)} MB`,
    addedMb / ALLOWED_MB,
    ['<=', 1],
  );

  const [folder, counter] = [scratch(), await startCountingRelay(scope, berth.ports.http)];
  await must(run('cp', ['-rL', `${MANUAL}/.`, folder]));
  const send = () =>
    must(
      program(['publish', folder, '--name', 'docs'], {
        HOME: scratch(),
        BERTH_SERVER: counter.url,
        BERTH_TOKEN: token,
      }),
    );
  await send();
  appendFileSync(join(folder, 'tutorial/classes.html'), '<!-- changed -->');
  counter.bytes = 0;
  await send();
  await checkLive('docs', '/tutorial/classes.html', '<!-- changed -->');
  const size = Number.parseInt(await must(run('du', ['-sb', folder])), 10);
  const figures = `${formatFigure(counter.bytes / 1000)} and ${formatFigure(size / 100_000)} KB`;
  yield formatRow(
    "Sent to republish Python's manual with one page changed, against 1% of it",
    figures,
    counter.bytes / (size / 100),
    ['<=', 1],
  );
}
