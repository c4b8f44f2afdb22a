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

t.test('visits are counted without cookies or addresses, and survive a restart', async (t) => {
  const call = await publishSite('counted', undefined, { 'about.html': 'about', 'a.css': '' });
  const get = (path, headers, method) => server.get('counted', path, { headers, method });
  await get('/');
  await must(alice.ssh('set counted stats=on'));
  const answers = await Promise.all([
    // These count.
    get('/?token=private'),
    get('/', { referer: 'https://news.test/item?id=1' }),
    get('/about', { referer: 'https://counted.localhost/' }),
    // These do not.
    get('/a.css'),
    get('/missing'),
    get('/', {}, 'HEAD'),
    get('/', { 'user-agent': 'Googlebot/2.1' }),
    get('/', { 'sec-purpose': 'prefetch' }),
  ]);
  t.notOk(answers.some(({ headers }) => headers['set-cookie']));
  await server.stop();
  await server.start();
  for (const _ of [1, 2]) await get('/');
  const report = await alice.json('stats counted --days 2');
  t.match(report, { views: 5, visits: 4, days: { length: 2 } });
  t.same(report.pages, [
    { path: '/', views: 4, visits: 4 },
    { path: '/about', views: 1, visits: 0 },
  ]);
  t.same(report.referrers, [{ host: 'news.test', visits: 1 }]);
  t.notMatch(JSON.stringify(await server.sql('select * from visit_counts')), /127\.0|private|item/);
  t.match(await must(alice.ssh('stats counted')), /4 visits and 5 views.*\/about .*news\.test/s);

  t.equal((await call('GET /stats')).status, 401);
  t.same((await call('GET /stats', undefined, bearer(api))).body.pages, report.pages);
  await must(alice.ssh('set counted stats=public'));
  t.same(Object.keys((await call('GET /stats?days=1')).body), ['views', 'visits', 'days']);
  await server.sql(`insert into visit_counts select app_id, day + 1 - shift, 'referrer', n || '.test', 1, 1
    from visit_counts, generate_series(1, 2100) n, generate_series(0, 1) shift where kind = 'total' on conflict do nothing`);
  await get('/');
  t.equal((await alice.json('stats counted')).views, 6);
  const perDay = await server.sql("select count(*)::int from visit_counts where kind = 'referrer' group by day");
  t.ok(
    perDay.some(({ count }) => count === 2000),
    'the referrers stored for today are limited',
  );
  t.same(server.errors(), []);
});
