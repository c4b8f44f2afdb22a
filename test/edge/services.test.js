import t from 'tap';
import { apiAs } from '../support/api.js';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';
import { bearer, createSitePublisher } from './site-services.js';

const server = await startServer(t);
const alice = await createUser(server, 'alice');
const api = await apiAs(server, alice);
const publishSite = createSitePublisher(server, alice, api);

t.test("each service is off by default, and a private site's services do not reveal that it exists", async (t) => {
  const call = await publishSite('plain');
  for (const name of ['kv', 'proxy', 'stats'])
    t.match(await call(`GET /${name}/a`), { status: 404, body: { error: { fix: `set plain ${name}=on` } } });
  await must(alice.ssh('', { input: 'set plain kv=on stats=public\nshare private plain\n' }));
  for (const path of ['/_berth/kv', '/_berth/stats', '/_berth/assets/base.css']) {
    const [hidden, absent] = await Promise.all(
      ['plain', 'nosuch'].map((name) => server.get(name, path, { secure: false })),
    );
    t.same(
      [hidden.status, hidden.text.replaceAll('plain', 'nosuch')],
      [absent.status, absent.text.replaceAll('plain', 'nosuch')],
      path,
    );
  }
  t.equal((await call('GET /kv', undefined, bearer(api))).status, 200);
});
