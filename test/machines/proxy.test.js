import { randomBytes } from 'node:crypto';
import { on, once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import WebSocket from 'ws';
import { inside, startMachineServer } from '../support/machines.js';
import { must, ROOT, run, until } from '../support/run.js';
import { createUser } from '../support/user.js';

const TRUSTED_PROXY = '127.0.0.9';

// A sandbox's port is dialled directly, and a microVM's through its sshd.
for (const runtime of ['sandbox', 'qemu']) {
  t.test(`the HTTP proxy to a ${runtime} machine`, async (t) => {
    const server = await startMachineServer(t, {
      BERTH_RUNTIME: runtime,
      BERTH_TRUSTED_PROXIES: TRUSTED_PROXY,
      BERTH_SIGNUP: 'open',
      BERTH_LIMIT_HTTP_IDLE: '4s',
    });
    const user = await createUser(server, 'alice');
    const guest = inside(user, 'app');
    await must(user.ssh('', { input: 'new app\nshare port app 3000\n' }));
    await guest.sh('cat > app.cjs', { input: readFileSync(join(ROOT, 'test/support/guest-app.cjs')) });
    await guest.serve('node app.cjs $PORT', 3000);

    const get = (path, options) => server.get('app', path, options);
    const json = async (path, options) => JSON.parse((await get(path, options)).text);
    const withBearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });
    const curl = (path, options, input) =>
      run(
        'curl',
        [
          '-sS',
          '--cacert',
          join(server.data, 'ca.pem'),
          ...options,
          `https://app.localhost:${server.ports.https}${path}`,
        ],
        { input },
      );
    const openSocket = (path, { headers, ...more } = {}) =>
      new WebSocket(`wss://127.0.0.1:${server.ports.https}${path}`, {
        ca: server.ca,
        servername: 'app.localhost',
        headers: { host: 'app.localhost', ...headers },
        ...more,
      }).on('error', () => {});

    await t.test(
      "a private machine answers 404 without its owner's token, and the guest never sees the token",
      async (t) => {
        const { id, token } = await user.json('token create --scope machines');
        const others = [
          (await user.json('token create --scope read,deploy')).token,
          (await (await createUser(server, 'bob')).json('token create')).token,
        ];
        const absent = (await server.get('none', '/', { secure: false })).text.replaceAll('none', 'app');
        for (const options of [{}, ...[...others, `berth_${'x'.repeat(43)}`].map(withBearer)]) {
          const { status, text } = await get('/headers', options);
          t.same([status, text], [404, absent]);
        }
        t.equal((await once(openSocket('/'), 'unexpected-response'))[1].statusCode, 404);
        t.strictSame(
          Object.keys(await json('/headers', withBearer(token))).filter((name) => /host|auth/.test(name)),
          ['host', 'x-forwarded-host'],
        );

        await must(user.ssh(`token rm ${id} --yes`));
        t.equal((await get('/headers', withBearer(token))).status, 404, 'the token is revoked');
        await must(user.ssh('share public app'));
        t.equal(
          (await json('/headers', withBearer(others[1]))).authorization,
          undefined,
          "the guest does not see a visitor's token either",
        );
        t.equal((await json('/headers', withBearer('its-own'))).authorization, 'Bearer its-own');
      },
    );

    await t.test(
      'forwarded headers are the same over every protocol, and are accepted only from a trusted proxy',
      async (t) => {
        const headers = {
          host: 'app.localhost',
          'x-forwarded-for': '198.51.100.7',
          'x-forwarded-proto': 'https',
          'x-forwarded-host': 'front.test',
          x_forwarded_for: 'x',
          'x-real-ip': 'x',
          forwarded: 'for=x',
        };
        const forwardedValues = (seen) =>
          Object.entries(seen)
            .filter(([name]) => /forwarded|real/.test(name))
            .map(([, value]) => value);
        const viaSocket = async (options) => {
          const opened = openSocket('/', options);
          return JSON.parse((await once(opened, 'message').finally(() => opened.terminate()))[0]);
        };
        const direct = ['127.0.0.1', 'https', 'app.localhost'];
        t.same(forwardedValues(await json('/headers', { headers })), direct);
        t.same(forwardedValues(await viaSocket({ headers })), direct);
        t.same(
          forwardedValues(
            JSON.parse(
              await must(curl('/headers', ['--http2', '-H', 'Host: app.localhost', '-H', 'X-Forwarded-For: x'])),
            ),
          ),
          direct,
        );
        t.same(forwardedValues(await json('/headers', { headers, secure: false })), [
          '127.0.0.1',
          'http',
          'app.localhost',
        ]);
        const proxied = [`198.51.100.7, ${TRUSTED_PROXY}`, 'https', 'front.test'];
        t.same(
          forwardedValues(await json('/headers', { headers, secure: false, localAddress: TRUSTED_PROXY })),
          proxied,
        );
        t.same(forwardedValues(await viaSocket({ headers, localAddress: TRUSTED_PROXY })), proxied);
      },
    );

    await t.test('bodies stream both ways at once', async (t) => {
      const request = server.open('app', '/echo', { method: 'POST' });
      request.write('ping');
      const [response] = await once(request, 'response');
      t.equal(`${(await once(response, 'data'))[0]}`, 'ping', 'before the request has ended');
      request.destroy();
      const body = randomBytes(3e6);
      t.ok((await curl('/echo', ['--http2', '--data-binary', '@-'], body)).bytes.equals(body));
      const offeringH2c = ['-sS', '--http2', '-d', 'kept', `http://app.localhost:${server.ports.http}/echo`];
      t.equal(await must(run('curl', offeringH2c)), 'kept');
    });

    await t.test('a connection that the app drops is retried for a GET, and never for a POST', async (t) => {
      for (let round = 0; round < 6; round++) t.equal((await get('/flaky')).text, 'answered');
      const statuses = [];
      for (let round = 0; round < 6; round++)
        statuses.push((await get('/flaky', { method: 'POST', body: 'x' })).status);
      t.same([...new Set(statuses)].sort(), [200, 502]);
      t.equal((await json('/counts')).posts, 6);
    });

    await t.test('headers and events are not buffered, and a slow response survives the idle limit', async (t) => {
      const request = server.open('app', '/events', { headers: { 'accept-encoding': 'gzip' } }).end();
      const [response] = await once(request, 'response');
      t.same(await Promise.all([server.text('app', '/slow'), must(curl('/slow', ['--http2']))]), ['late', 'late']);
      await get('/send');
      t.equal(`${(await once(response, 'data'))[0]}`, 'data: /send\n\n');
      request.destroy();
    });

    await t.test("a client's disconnect reaches the app, before or after the response headers", async (t) => {
      const descriptors = () => readdirSync(`/proc/${server.pid}/fd`).length;
      await until(async () => (await json('/counts')).streams === 0);
      const baseline = descriptors();
      const clientCount = runtime === 'qemu' ? 40 : 200;
      const requests = Array.from({ length: clientCount }, (_, index) =>
        server
          .open('app', index % 2 ? '/events?silent' : '/events', { secure: false })
          .on('error', () => {})
          .end(),
      );
      await until(async () => (await json('/counts')).streams === clientCount);
      for (const request of requests) request.destroy();
      await until(async () => (await json('/counts')).streams === 0);
      t.ok(await until(() => descriptors() <= baseline + 2));
    });

    await t.test('WebSockets carry messages, refusals are relayed, and a dropped handshake is closed', async (t) => {
      const opened = openSocket('/');
      const messages = on(opened, 'message');
      await messages.next();
      opened.send('hello');
      t.equal(`${(await messages.next()).value[0]}`, 'hello');
      opened.terminate();

      const [, refusal] = await once(openSocket('/refuse'), 'unexpected-response');
      t.same([refusal.statusCode, `${Buffer.concat(await refusal.toArray())}`], [401, 'sign in']);
      await until(async () => (await json('/counts')).sockets === 0);
      const stalled = openSocket('/stall');
      await until(async () => (await json('/counts')).sockets === 1);
      stalled.terminate();
      await until(async () => (await json('/counts')).sockets === 0);
    });

    await t.test(
      "a guest's malformed responses do not affect the server, and its cookies lose their Domain",
      async (t) => {
        t.match(await get('/garbage'), { status: 502, text: /does not speak HTTP/ });
        await t.rejects(get('/cut'));
        t.not((await curl('/cut', ['--http2'])).status, 0);
        t.same((await get('/cookies')).headers['set-cookie'], ['a=1; Secure', 'b=2']);
        await must(user.ssh('share port app 3001'));
        t.equal((await once(openSocket('/'), 'unexpected-response'))[1].statusCode, 502);
        await must(user.ssh('share private app'));
        t.equal((await get('/counts')).status, 404);
        t.same(server.errors(), []);
      },
    );
  });
}
