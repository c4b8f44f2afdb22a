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
import { noExtraItems } from '../../support/patterns.js';

const PATHS = ['/', '/_berth/kv', '/_berth/link/guess'];
const route = { kind: 'site', id: 'one', name: 'private', public: false, goneAt: Number.POSITIVE_INFINITY };

t.test('a private site looks the same as an unknown name, even while the database is unreachable', async (t) => {
  let isConnected = true;
  const dependencies = {
    changes: { isCurrent: () => isConnected },
    shareLinks: {
      find: async () => (isConnected ? undefined : Promise.reject(new Error('the database is unreachable'))),
    },
    locator: { locate: (host) => (host === 'private.localhost' ? { route, prefix: '' } : undefined) },
    addresses: createAddresses({ domain: 'localhost', ports: { ssh: 22, http: 80, https: 443 } }),
    forwarding: createForwarding({ trustedProxies: [] }),
    signer: createSigner('key'),
    slowClients: { watch() {} },
    activeRequests: { watch() {} },
    log: { error() {}, debug() {} },
  };
  const authorizer = createAuthorizer(dependencies);
  const server = createServer(
    createRequestRouter({ ...dependencies, authorizer, loginFlow: createLoginFlow({ ...dependencies, authorizer }) }),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close());

  async function request(name, path) {
    const target = { host: '127.0.0.1', port: server.address().port, agent: false };
    const [response] = await once(get({ ...target, path, headers: { host: `${name}.localhost` } }), 'response');
    return { status: response.statusCode, text: await text(response) };
  }

  for (const path of PATHS)
    t.match(
      [await request('private', path), await request('unknown', path)],
      noExtraItems([{ status: 404 }, { status: 404 }]),
      path,
    );

  isConnected = false;
  for (const path of PATHS) {
    const unknown = await request('unknown', path);
    t.match(unknown, { status: 503, text: 'lost touch' }, path);
    t.strictSame(await request('private', path), unknown, path);
  }
});
