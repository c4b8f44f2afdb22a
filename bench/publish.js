import { once } from 'node:events';
import { appendFileSync } from 'node:fs';
import net from 'node:net';
import { join } from 'node:path';
import { apiAs, page } from '../test/support/api.js';
import { must, run, scratch } from '../test/support/run.js';
import { berth as program, startServer } from '../test/support/server.js';
import { createUser } from '../test/support/user.js';
import { MANUAL } from './manual.js';
import { growth, interleaved, row, timed, whole } from './support.js';

const ROUNDS = 31;
const LARGE_BYTES = 1e9;
const ALLOWED_MB = 100;

/** Counts what clients send to a port, headers included. */
async function meter(scope, port) {
  const counted = { bytes: 0 };
  const relay = net.createServer((socket) => {
    const onward = net.connect(port, '127.0.0.1');
    for (const [from, to] of [
      [socket, onward],
      [onward, socket],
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
    const fixed = ['-sSf', '--cacert', join(berth.data, 'ca.pem'), '-H', '@-', '-X', 'PUT'];
    return must(
      run('curl', [...fixed, ...flags, `https://localhost:${berth.ports.https}/api/v1${path}`], {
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
  const contestant = (name, prepare, send) => async (round) => {
    const text = `${'<p>A page</p>\n'.repeat(150)}${round} ${performance.now()}`;
    await prepare(text);
    const took = await timed(() => send(text));
    await checkLive(name, '/', text);
    return took;
  };
  const ms = await interleaved(ROUNDS, {
    call: contestant(
      'published',
      () => {},
      (text) => api.must('PUT /sites/published', page(text)),
    ),
    curl: contestant(
      'published',
      () => {},
      (text) => curl('/sites/published', '--json', JSON.stringify(page(text))),
    ),
    push: contestant(
      'pushed',
      (text) => pushed.commit({ 'index.html': text }),
      () => must(pushed.push()),
    ),
  });
  const against = (what, took, target) => row(what, `${whole(took)} and ${whole(ms.push)} ms`, took / ms.push, target);
  yield against('One-page publish as an HTTPS call, against a push', ms.call, ['<=', 0.5]);
  yield against('The same by starting curl', ms.curl, ['<=', 0.5]);

  const large = join(scratch(), 'large.bin');
  await must(run('sh', ['-c', `head -c ${LARGE_BYTES} /dev/urandom > ${large}`]));
  // A fresh process, so that it cannot hide in memory that is allocated already.
  await berth.stop();
  await berth.start();
  await curl('/sites/large', '--json', JSON.stringify(page('first')));
  const added = await growth(berth.pid, () =>
    curl('/sites/large/files/large.bin', '-H', 'Prefer: wait=600', '-T', large),
  );
  const { headers } = await berth.get('large', '/large.bin', { method: 'HEAD' });
  if (Number(headers['content-length']) !== LARGE_BYTES) throw new Error('The large file is not served whole.');
  yield row(`Memory added by a 1 GB upload, against ${ALLOWED_MB} MB`, `${whole(added)} MB`, added / ALLOWED_MB, [
    '<=',
    1,
  ]);

  const [folder, wire] = [scratch(), await meter(scope, berth.ports.http)];
  await must(run('cp', ['-rL', `${MANUAL}/.`, folder]));
  const send = () =>
    must(
      program(['publish', folder, '--name', 'docs'], { HOME: scratch(), BERTH_SERVER: wire.url, BERTH_TOKEN: token }),
    );
  await send();
  appendFileSync(join(folder, 'tutorial/classes.html'), '<!-- changed -->');
  wire.bytes = 0;
  await send();
  await checkLive('docs', '/tutorial/classes.html', '<!-- changed -->');
  const size = Number.parseInt(await must(run('du', ['-sb', folder])), 10);
  const figures = `${whole(wire.bytes / 1000)} and ${whole(size / 100_000)} KB`;
  yield row(
    "Sent to republish Python's manual with one page changed, against 1% of it",
    figures,
    wire.bytes / (size / 100),
    ['<=', 1],
  );
}
