import assert from 'node:assert/strict';
import t from 'tap';
import { builtBy, logsOf, said, startAppServer, untilLogged, webApp } from '../support/apps.js';
import { noExtraItems } from '../support/patterns.js';
import { descendants, readIfThere } from '../support/processes.js';
import { must, utf16 } from '../support/run.js';
import { createUser } from '../support/user.js';

const server = await startAppServer(t);
const user = await createUser(server, 'git');

/** Returns the environment of an app's web process. */
const envOf = async (name) => JSON.parse(await server.text(name, '/env'));

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test('changing a variable makes a new release of the live commit', async (t) => {
  const repository = await user.site('shop', webApp('v1'));
  t.has(await envOf('shop'), {
    PORT: '8080',
    BERTH_NAME: 'shop',
    BERTH_URL: `https://shop.localhost:${server.ports.https}`,
  });
  t.equal((await repository.deploy({ Procfile: 'web: false' })).status, 1);
  const awkward = `it's "$(odd)" \\ ü=1`;
  t.match(
    await user.json(`env set shop A=1 EMPTY= 'ODD=${awkward.replace("'", "'\\''")}'`),
    noExtraItems({
      changed: ['A', 'EMPTY', 'ODD'],
      deployed: { release: 3, commit: repository.first },
    }),
  );
  t.has(await envOf('shop'), { A: '1', EMPTY: '', ODD: awkward });
  t.same(await user.json('env set shop A=1'), { name: 'shop', changed: [], deployed: null });

  await must(user.ssh('env set shop A=2 --no-deploy'));
  t.equal((await envOf('shop')).A, '1');
  t.match(await user.ssh('env unset shop ODD EMTPY'), { status: 0, stderr: 'Did you mean EMPTY?' });
  t.has(await envOf('shop'), { A: '2', ODD: undefined });
  t.match(await user.ssh('rollback shop'), { stderr: 'keeps its original environment variables' });
  t.equal((await envOf('shop')).A, '1');
});

t.test("a variable's value appears in no listing, log, command line or table", async (t) => {
  await user.site('vault', webApp('v1'));
  const secret = 'line-one-of-it\nline-two-of-it';
  await must(user.ssh('env set vault A=1 --no-deploy'));
  await must(user.ssh('env set vault API_KEY --stdin', { input: `${secret}\n` }));
  t.equal((await envOf('vault')).API_KEY, secret);
  t.match(await user.json('env ls vault --show'), noExtraItems([{ key: 'A' }, { key: 'API_KEY', value: secret }]));
  await server.get('vault', '/say?text=key+is+line-two-of-it');
  await untilLogged(user, 'vault', /key is \[hidden\]/);

  const tables = await server.sql(
    "select (select string_agg(a::text || encode(env, 'escape'), '') from apps a) || (select string_agg(r::text || coalesce(encode(env, 'escape'), ''), '') from releases r) || (select string_agg(a::text, '') from audit a) as text",
  );
  const commandLines = descendants(server.pid).map((pid) => readIfThere(`/proc/${pid}/cmdline`));
  t.match(commandLines.join(), 'server.cjs');
  const listings = await Promise.all(
    ['env ls vault', 'env ls vault --json', 'show vault --json', 'releases vault --json'].map((line) =>
      must(user.ssh(line)),
    ),
  );
  t.match(tables[0].text, 'vault API_KEY');
  t.notMatch(
    [tables[0].text, ...commandLines, ...listings, await logsOf(user, 'vault'), server.running.stderr()].join(),
    /line-(one|two)/,
  );
});

t.test('env import reads a BOM, CRLF and UTF-16, and rejects a bad line without printing it', async (t) => {
  await user.site('imported', webApp('v1'));
  for (const [input, b] of [
    ['\ufeffA=1\r\nB=2\r\n', '2'],
    [utf16('A=1\r\nB=3\r\n'), '3'],
  ]) {
    await must(user.ssh('env import imported', { input }));
    t.has(await envOf('imported'), { A: '1', B: b });
  }
  const refused = await user.ssh('env import imported', { input: 'C=1\nhunter2\n' });
  t.match(refused, { status: 1, stderr: 'Line 2 is not KEY=VALUE. Nothing was changed.' });
  t.notMatch(refused.stderr + (await must(user.ssh('env ls imported'))), /hunter2|^C /m);
});

t.test('variables are accepted up to each limit, and refused beyond it', async (t) => {
  const variables = (count) => Array.from({ length: count }, (_, number) => `V${number}=${number}\n`).join('');
  await user.site('full', { ...webApp('v1'), 'package.json': '{"scripts": {"build": "printenv V98 BIG | wc -c"}}' });
  await must(user.ssh('env import full --no-deploy', { input: `${variables(99)}BIG=${'x'.repeat(30_000)}` }));
  t.match(said(await user.ssh('deploy full')), /^ {2}30004$/m);
  t.has(await envOf('full'), {
    V0: '0',
    V98: '98',
    BIG: 'x'.repeat(30_000),
    BERTH_NAME: 'full',
  });
  for (const [input, message] of [
    [variables(100), '100 variables'],
    [`BIG=${'x'.repeat(30_001)}`, 'longer than 30 KB'],
    ['PATH=/x', 'set by Berth'],
    ['PORT=22022', 'PORT must be'],
    ['#'.repeat(1e6 + 1), 'more than 1 MB'],
    ['', 'no environment variables'],
  ])
    t.match((await user.ssh('env import full', { input })).stderr, message);
});

t.test('a value that breaks the app never goes live, and one set while it is stopped applies at start', async (t) => {
  await user.site('fragile', webApp('v1'));
  t.match(await user.ssh('env set fragile NODE_OPTIONS=--bad'), { status: 1, stderr: "Fix them with 'env set'" });
  t.equal(await server.text('fragile'), 'v1');
  t.match(await user.json('env unset fragile NOTHING'), { deployed: null });
  await must(
    user.ssh('', { input: 'stop fragile\nenv unset fragile NODE_OPTIONS\nenv set fragile A=later\nstart fragile\n' }),
  );
  t.equal((await envOf('fragile')).A, 'later');
  t.has((await user.json('releases fragile'))[0], { cause: 'variables', live: true });
});

t.test('PORT changes the port that requests are sent to', async (t) => {
  await user.site('moved', webApp('v1'));
  await must(user.ssh('env set moved PORT=3000'));
  t.equal((await envOf('moved')).PORT, '3000');
});

t.test('changing a variable rebuilds a site that has a build', async (t) => {
  await user.site('page', builtBy('mkdir out; echo "$TITLE of $BERTH_NAME" >out/index.html'));
  await must(user.ssh('env set page TITLE=Home'));
  t.equal(await server.text('page'), 'Home of page\n');
  await user.site('plain', { 'index.html': 'plain' });
  t.match(await user.ssh('env set plain A=1'), { status: 0, stderr: 'nothing reads its environment variables yet' });
});
