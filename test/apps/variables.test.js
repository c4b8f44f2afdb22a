import t from 'tap';
import { builtBy, logsOf, said, startAppServer, untilLogged, webApp } from '../support/apps.js';
import { descendants, readIfThere } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must, utf16 } from '../support/run.js';
import { createUser } from '../support/user.js';

const server = await startAppServer(t);
const user = await createUser(server, 'git');
const repository = await user.site('shop', webApp('v1'));
const seen = async () => JSON.parse(await server.text('shop', '/env'));

t.test('variables are applied by a new release of the live code', async (t) => {
  t.match(await seen(), {
    PORT: '8080',
    BERTH_NAME: 'shop',
    BERTH_URL: `https://shop.localhost:${server.ports.https}`,
  });
  t.equal((await repository.deploy({ Procfile: 'web: false' })).status, 1);
  const odd = `it's "$(odd)" \\ ü=1`;
  t.match(
    await user.json(`env set shop A=1 EMPTY= 'ODD=${odd.replace("'", "'\\''")}'`),
    noExtraItems({
      changed: ['A', 'EMPTY', 'ODD'],
      deployed: { release: 3, commit: repository.first },
    }),
  );
  t.has(await seen(), { A: '1', EMPTY: '', ODD: odd });
  t.same(await user.json('env set shop A=1'), { name: 'shop', changed: [], deployed: null });

  await must(user.ssh('env set shop A=2 --no-deploy'));
  t.equal((await seen()).A, '1');
  t.match(await user.ssh('env unset shop ODD EMTPY'), { status: 0, stderr: 'Did you mean EMPTY?' });
  t.has(await seen(), { A: '2', ODD: undefined });
  t.match(await user.ssh('rollback shop'), { stderr: 'keeps its original environment variables' });
  t.equal((await seen()).A, '1');
});

t.test('a secret is in no listing, log, command line or table', async (t) => {
  const secret = 'line-one-of-it\nline-two-of-it';
  await must(user.ssh('env set shop API_KEY --stdin', { input: `${secret}\n` }));
  t.equal((await seen()).API_KEY, secret);
  t.match(await user.json('env ls shop --show'), noExtraItems([{ key: 'A' }, { key: 'API_KEY', value: secret }]));
  await server.get('shop', '/say?text=key+is+line-two-of-it');
  await untilLogged(user, 'shop', /key is \[hidden\]/);

  const tables = await server.sql(
    "select (select string_agg(a::text || encode(env, 'escape'), '') from apps a) || (select string_agg(r::text || coalesce(encode(env, 'escape'), ''), '') from releases r) || (select string_agg(a::text, '') from audit a) as text",
  );
  const commandLines = descendants(server.pid).map((pid) => readIfThere(`/proc/${pid}/cmdline`));
  t.match(commandLines.join(), 'server.cjs');
  const listings = await Promise.all(
    ['env ls shop', 'env ls shop --json', 'show shop --json', 'releases shop --json'].map((line) =>
      must(user.ssh(line)),
    ),
  );
  t.match(tables[0].text, 'shop API_KEY');
  t.notMatch(
    [tables[0].text, ...commandLines, ...listings, await logsOf(user, 'shop'), server.running.stderr()].join(),
    /line-(one|two)/,
  );
});

t.test('a .env file is read as people save it', async (t) => {
  for (const [input, b] of [
    ['\ufeffA=1\r\nB=2\r\n', '2'],
    [utf16('A=1\r\nB=3\r\n'), '3'],
  ]) {
    await must(user.ssh('env import shop', { input }));
    t.has(await seen(), { A: '1', B: b });
  }
  const refused = await user.ssh('env import shop', { input: 'C=1\nhunter2\n' });
  t.match(refused, { status: 1, stderr: 'Line 2 is not KEY=VALUE. Nothing was changed.' });
  t.notMatch(refused.stderr + (await must(user.ssh('env ls shop'))), /hunter2|^C /m);
});

t.test('each limit holds at its edge', async (t) => {
  const many = (count) => Array.from({ length: count }, (_, number) => `V${number}=${number}\n`).join('');
  await user.site('full', { ...webApp('v1'), 'package.json': '{"scripts": {"build": "printenv V98 BIG | wc -c"}}' });
  await must(user.ssh('env import full --no-deploy', { input: `${many(99)}BIG=${'x'.repeat(30_000)}` }));
  t.match(said(await user.ssh('deploy full')), /^ {2}30004$/m);
  t.has(JSON.parse(await server.text('full', '/env')), {
    V0: '0',
    V98: '98',
    BIG: 'x'.repeat(30_000),
    BERTH_NAME: 'full',
  });
  for (const [input, why] of [
    [many(100), '100 variables'],
    [`BIG=${'x'.repeat(30_001)}`, 'longer than 30 KB'],
    ['PATH=/x', 'set by Berth'],
    ['PORT=22022', 'PORT must be'],
    ['#'.repeat(1e6 + 1), 'more than 1 MB'],
    ['', 'no environment variables'],
  ])
    t.match((await user.ssh('env import full', { input })).stderr, why);
});

t.test(
  'a value that breaks the app gets no traffic, and one set while it is stopped comes with the start',
  async (t) => {
    t.match(await user.ssh('env set shop NODE_OPTIONS=--bad'), { status: 1, stderr: "Fix them with 'env set'" });
    t.equal(await server.text('shop'), 'v1');
    t.match(await user.json('env unset shop NOTHING'), { deployed: null });
    await must(user.ssh('', { input: 'stop shop\nenv unset shop NODE_OPTIONS\nenv set shop A=later\nstart shop\n' }));
    t.equal((await seen()).A, 'later');
    t.match(await user.json('releases shop'), noExtraItems([{ cause: 'variables', live: true }]));
  },
);

t.test('PORT moves the port that requests go to', async (t) => {
  await must(user.ssh('env set shop PORT=3000'));
  t.equal((await seen()).PORT, '3000');
});

t.test('a site with a build is built again with them', async (t) => {
  await user.site('page', builtBy('mkdir out; echo "$TITLE of $BERTH_NAME" >out/index.html'));
  await must(user.ssh('env set page TITLE=Home'));
  t.equal(await server.text('page'), 'Home of page\n');
  await user.site('plain', { 'index.html': 'plain' });
  t.match(await user.ssh('env set plain A=1'), { status: 0, stderr: 'nothing reads its environment variables yet' });
  t.same(server.errors(), []);
});
