import { once } from 'node:events';
import { createServer, get } from 'node:http';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { createAddresses } from '#src/config/addresses.js';
import { createAuthorizer } from '#src/edge/auth/authorizer.js';
import { createLoginFlow } from '#src/edge/auth/login-flow.js';
import { createForwarding } from '#src/edge/http/proxy-headers.js';
import { createRequestRouter } from '#src/edge/request-router.js';
import { createSigner } from '#src/lib/secrets.js';
import { noExtraItems } from '../support/patterns.js';

const PATHS = ['/', '/_berth/kv', '/_berth/link/guess'];
const route = { kind: 'site', id: 'one', name: 'private', public: false, goneAt: Number.POSITIVE_INFINITY };

t.test('a server that is out of touch answers alike for a private name and an unknown one', async (t) => {
  let current = true;
  const parts = {
    changes: { isCurrent: () => current },
    shareLinks: { find: async () => (current ? undefined : Promise.reject(new Error('the database is away'))) },
    locator: { locate: (host) => (host === 'private.localhost' ? { route, prefix: '' } : undefined) },
    addresses: createAddresses({ domain: 'localhost', ports: { ssh: 22, http: 80, https: 443 } }),
    forwarding: createForwarding({ trustedProxies: [] }),
    signer: createSigner('key'),
    slowClients: { watch() {} },
    activeRequests: { watch() {} },
    log: { error() {}, debug() {} },
  };
  const authorizer = createAuthorizer(parts);
  const server = createServer(
    createRequestRouter({ ...parts, authorizer, loginFlow: createLoginFlow({ ...parts, authorizer }) }),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close());

  async function ask(name, path) {
    const to = { host: '127.0.0.1', port: server.address().port, agent: false };
    const [answer] = await once(get({ ...to, path, headers: { host: `${name}.localhost` } }), 'response');
    return { status: answer.statusCode, text: await text(answer) };
  }

  for (const path of PATHS)
    t.match(
      [await ask('private', path), await ask('unknown', path)],
      noExtraItems([{ status: 404 }, { status: 404 }]),
      path,
    );

  current = false;
  for (const path of PATHS) {
    const unknown = await ask('unknown', path);
    t.match(unknown, { status: 503, text: 'lost touch' }, path);
    t.same(await ask('private', path), unknown, path);
  }
});
