import { once } from 'node:events';
import { join } from 'node:path';
import t from 'tap';
import WebSocket from 'ws';
import { apiOf } from '../support/api.js';
import { builtBy, startAppServer, webApp } from '../support/apps.js';
import { drop, flawsOf, HOSTILE, launchBrowser, SHOWN, watchedPage } from '../support/browser.js';
import { startDns } from '../support/dns.js';
import { createVisitor } from '../support/gate.js';
import { startLlmServer } from '../support/llm.js';
import { noExtraItems } from '../support/patterns.js';
import { must, run, scratch, until, writeFiles } from '../support/run.js';
import { createUser } from '../support/user.js';

const dns = await startDns(t, { 'A berth.test': ['127.0.0.1'] });
const settings = { BERTH_DOMAIN: 'berth.test', BERTH_SIGNUP: 'open', BERTH_DNS_SERVERS: dns.address };
const [{ server, admin: alice }, browser] = await Promise.all([
  startLlmServer(t, settings, startAppServer),
  launchBrowser(t),
]);
const bob = await createUser(server, 'bob');
await must(bob.ssh('whoami'));
const ORIGIN = `https://berth.test:${server.ports.https}`;
const page = await watchedPage(browser);

const visit = (path) => page.goto(ORIGIN + path);
const waitForText = (text) =>
  page
    .getByText(text)
    .first()
    .waitFor()
    .then(() => true);
const press = (name) =>
  Promise.all([page.waitForEvent('load'), page.getByRole('button', { name, exact: true }).click()]);
const outcome = () => page.locator('main > .outcome pre').textContent();
async function fill(fields, button) {
  const form = page.locator('form').filter({ has: page.getByRole('button', { name: button, exact: true }) });
  for (const [label, value] of Object.entries(fields))
    await form.getByRole('textbox', { name: label, exact: true }).fill(value);
  await press(button);
}
const checkPage = async (t, name) =>
  t.same(await flawsOf(page, name), [], `${name} has no script, policy or accessibility problems`);

async function signIn(user) {
  await page.context().clearCookies();
  await page.goto((await user.json('login')).url);
  await press('Sign in');
}

await must(alice.ssh('new shared'));
// Every test starts signed in as the administrator. A test that changes this signs back in when it ends.
await signIn(alice);

t.test('the signed-out page shows the host key, and signing in returns to the requested page', async (t) => {
  const newcomer = await createUser(server, 'newcomer');
  await must(newcomer.ssh('whoami'));
  await page.context().clearCookies();
  t.teardown(() => signIn(alice));
  const [, fingerprint] = (await must(run('ssh-keygen', ['-lf', join(newcomer.home, 'known_hosts')]))).split(' ');
  await visit('/');
  t.ok(await waitForText(fingerprint));
  t.match(await server.text('', '/'), fingerprint);
  await checkPage(t, 'welcome');
  await visit('/usage?days=7');
  const line = /login .*/.exec(await page.locator('pre').textContent())[0];
  await checkPage(t, 'sign-in');
  await must(newcomer.ssh(line));
  await page.waitForURL(`${ORIGIN}/usage?days=7`);
  await checkPage(t, 'usage-empty');
  await visit('/');
  t.ok(await waitForText('You have no sites, apps or machines yet'));
  await checkPage(t, 'projects-empty');
});

t.test('a dropped folder or zip is published, and a refused upload shows the reason', async (t) => {
  const many = Object.fromEntries(Array.from({ length: 120 }, (_, n) => [`site/many/${n}.txt`, `${n}`]));
  const folder = writeFiles(scratch(), {
    'site/index.html': 'dropped',
    'site/é/a b.css': 'b{}',
    'site/.env': 'A=1',
    ...many,
  });
  await visit('/');
  await page.locator('.upload').getByLabel('Name').fill('blog');
  await drop(page.locator('.drop'), [join(folder, 'site')]);
  await page.waitForURL(`${ORIGIN}/names/blog`);
  t.match(await outcome(), /Live at https:\/\/blog\./);
  t.same([await server.text('blog'), await server.text('blog', '/%C3%A9/a%20b.css')], ['dropped', 'b{}']);
  t.equal((await alice.json('files blog')).files.length, 122, 'all but .env');

  writeFiles(folder, { 'index.html': 'zipped', 'broken.zip': 'PK\x03\x04' });
  await drop(page.locator('.drop'), [join(folder, 'broken.zip')]);
  t.ok(await waitForText('not a whole zip'));
  await must(run('python3', ['-m', 'zipfile', '-c', 'site.zip', 'index.html'], { cwd: folder }));
  await Promise.all([
    page.waitForEvent('load'),
    page.getByLabel('Choose files').setInputFiles(join(folder, 'site.zip')),
  ]);
  t.equal(await server.text('blog'), 'zipped');
  await page.reload();
  t.equal(await page.locator('main > .outcome').count(), 0, "a form's result is shown only once");

  await visit('/');
  await page.locator('.upload').getByLabel('Name').fill('blog');
  await drop(page.locator('.drop'), [join(folder, 'site')]);
  t.ok(await waitForText("You already have 'blog'"), 'the front page never replaces a site');
});

t.test('a folder can be published without JavaScript, and ignored files are still left out', async (t) => {
  await alice.site('noscript', { 'index.html': 'old' });
  const plain = await watchedPage(browser, {
    javaScriptEnabled: false,
    storageState: await page.context().storageState(),
  });
  const folder = writeFiles(scratch(), { 'index.html': 'no scripts', '.env': 'A=1', 'node_modules/a.js': '' });
  await plain.goto(`${ORIGIN}/names/noscript`);
  await plain.getByLabel('Choose a folder').setInputFiles(folder);
  await Promise.all([plain.waitForEvent('load'), plain.getByRole('button', { name: 'Publish' }).click()]);
  t.same(
    (await alice.json('files noscript')).files.map(({ path }) => path),
    ['index.html'],
  );
  t.equal(await server.text('noscript'), 'no scripts');
  await plain.context().close();
});

t.test('releases show their commit subjects and build logs escaped, and can be rolled back', async (t) => {
  const repository = await alice.site('docs', { 'index.html': 'first' });
  const build = 'cat note; mkdir out; echo second >out/index.html';
  await repository.commit({ ...builtBy(build, { output: 'out' }), note: '<b>built</b>\n' }, HOSTILE);
  await must(repository.push());
  await repository.deploy({ 'berth.json': '{' });
  await visit('/names/docs/releases');
  t.ok(await waitForText(SHOWN));
  await checkPage(t, 'releases');
  await page.getByRole('link', { name: 'Release 2' }).click();
  t.match(await page.getByRole('log').textContent(), '<b>built</b>');
  await checkPage(t, 'release');
  await visit('/names/docs/releases');
  await press('Roll back to release 1');
  t.equal(await server.text('docs'), 'first');
  t.match(await alice.json('audit -n 1'), noExtraItems([{ action: 'rollback', fingerprint: alice.key.fingerprint }]));
});

t.test('log lines appear live and escaped', async (t) => {
  const procfile = 'web: node server.cjs\nworker: touch /tmp/say; exec tail -f /tmp/say\n';
  await alice.site('shop', webApp('one', { Procfile: procfile }));
  await visit('/names/shop/logs');
  await waitForText('New lines appear');
  await must(alice.ssh("ssh shop 'cat >>/tmp/say'", { input: '<img src=x onerror=alert(1)> later\n' }));
  t.ok(await waitForText('<img src=x onerror=alert(1)> later'));
  t.equal((await page.getByRole('log').textContent()).match(/Live at/g).length, 1, 'no line appears twice');
  await checkPage(t, 'logs');
  await visit('/names/shop');
  await checkPage(t, 'app');
});

t.test("a new machine's terminal takes input, resizes with its window, and survives a flood of output", async (t) => {
  await visit('/');
  await fill({ Name: 'dev' }, 'Create machine');
  const waitForOutput = (text) =>
    page
      .locator('.xterm-rows', { hasText: text })
      .waitFor()
      .then(() => true);
  await waitForOutput('root@dev');
  await page.keyboard.type('echo "$((6 * 7)) é <b>"; stty size\n');
  t.ok(await waitForOutput('42 é <b>'));
  await checkPage(t, 'terminal');
  await page.setViewportSize({ width: 600, height: 800 });
  await page.keyboard.type('until [ $(tput cols) -lt 70 ]; do sleep .1; done; seq 300000; echo done-$((1 + 1))\n');
  t.ok(await waitForOutput('done-2'));
  await page.keyboard.press('Shift+Escape');
  t.equal(await page.locator(':focus').textContent(), 'Terminal', 'the keyboard can leave it');
  await page.locator('.screen').click();
  await page.keyboard.type('exit 3\n');
  t.ok(await waitForText('ended with status 3'));
  await page.getByRole('button', { name: 'Connect again' }).click();
  t.ok(await waitForOutput('root@dev'));
  await page.setViewportSize({ width: 1200, height: 800 });
  for (const tab of ['', '/settings'])
    await visit(`/names/dev${tab}`).then(() => checkPage(t, `machine${tab.replace('/', '-')}`));
});

t.test('forms change environment variables, domains, sharing, services and settings', async (t) => {
  for (const name of ['forms', 'draft']) await alice.site(name, { 'index.html': name });
  await visit('/names/forms/variables');
  await fill({ Key: 'not a key', Value: 'two\nlines "<i>"' }, 'Set');
  t.match(await outcome(), /Nothing was changed/);
  t.equal(
    await page.getByRole('textbox', { name: 'Value' }).inputValue(),
    'two\nlines "<i>"',
    'what was typed is kept',
  );
  await fill({ Key: 'GREETING' }, 'Set');
  t.same(await alice.json('env ls forms --show'), [{ key: 'GREETING', value: 'two\nlines "<i>"' }]);
  t.notMatch(await page.content(), 'lines "');
  await checkPage(t, 'variables');

  await visit('/names/forms/domains');
  await fill({ Domain: 'example.test' }, 'Add');
  t.ok(
    await page
      .getByRole('cell', { name: /berth-proof=/ })
      .first()
      .isVisible(),
  );
  await checkPage(t, 'domains');

  await visit('/names/forms/sharing');
  await fill({ Handle: 'bob' }, 'Add member');
  await press('Make it private');
  await fill({ Label: '<u>Sam</u>', Browsers: '2' }, 'Create a link');
  t.match(
    await alice.json('share show forms'),
    noExtraItems({
      visibility: 'private',
      members: [{ role: 'view' }],
      links: [{ label: '<u>Sam</u>', maxUses: 2 }],
    }),
  );
  await checkPage(t, 'sharing');
  await press('Make it public');

  await visit('/names/forms/services');
  await page.getByLabel('Counting').first().selectOption('on');
  await press('Save Counting');
  await fill({ Key: '<b>key', JSON: JSON.stringify({ text: HOSTILE }) }, 'Store');
  t.ok(await waitForText('{"text":"<img src=x onerror=alert(1)>\\u001b[31m\\u202e"}'));
  await checkPage(t, 'services');
  for (const referer of ['https://news.test/a', 'https://news.test/b', 'https://search.test/'])
    await server.get('forms', '/', { headers: { referer } });
  await visit('/names/forms');
  t.ok(await waitForText('Most: 3 views'));
  await checkPage(t, 'site');

  await visit('/names/draft/settings');
  await checkPage(t, 'settings');
  await fill({ 'New name': 'manual' }, 'Rename');
  t.equal(page.url(), `${ORIGIN}/names/manual`);
  await visit('/names/manual/settings');
  await press('Remove manual');
  await checkPage(t, 'question');
  t.match(await alice.json('ls manual'), noExtraItems([{ name: 'manual' }]), 'it asks first');
  await press('Go ahead');
  t.same([page.url(), await alice.json('ls manual')], [`${ORIGIN}/`, []]);
  await checkPage(t, 'projects');
  t.equal((await visit('/names/manual')).status(), 404);
  await checkPage(t, 'not-found');
  for (const path of ['api', 'report']) await visit(`/${path}`).then(() => checkPage(t, path));
});

t.test('a new token is shown once, and its spending is charted', async (t) => {
  await visit('/admin/credit');
  await fill({ Handle: 'operator', Dollars: '5' }, 'Change the balance');
  await page.reload();
  t.hasStrict(await alice.json('usage'), { balance: '5.00' }, 'reloading repeats nothing');
  await visit('/account');
  await page.getByRole('checkbox', { name: 'llm' }).check();
  await fill({ Label: 'agent' }, 'Create a token');
  const [token] = /berth_\S+/.exec(await outcome());
  await checkPage(t, 'account');
  t.same((await apiOf(server, token).must('GET /whoami')).scopes, ['read', 'deploy', 'llm']);
  const body = JSON.stringify({ model: 'gpt-test', messages: [], standIn: { input: 10_000, output: 2000 } });
  await server.get('', '/llm/v1/chat/completions', {
    method: 'POST',
    body,
    headers: { authorization: `Bearer ${token}` },
  });
  await until(async () => (await alice.json('usage')).calls.length > 0);
  await visit('/usage');
  for (const [title, label] of [
    ['By model', 'gpt-test'],
    ['By key', alice.key.fingerprint],
    ['By machine', 'token'],
    ['Spending by day', 'Most'],
  ])
    t.match(
      await page.locator('.card', { hasText: title }).textContent(),
      new RegExp(`${label.replaceAll('+', '\\+')}.*\\$0.06`, 's'),
    );
  await fill({ 'Dollars a day': '2' }, 'Set a budget');
  await checkPage(t, 'usage');
  await visit('/audit');
  t.notMatch(await page.content(), token);
  await checkPage(t, 'audit');
});

t.test("the administration pages work, and show a visitor's report escaped", async (t) => {
  await alice.site('reported', { 'index.html': 'reported' });
  await apiOf(server).must('POST /reports', { url: 'https://reported.berth.test/', reason: HOSTILE });
  for (const tab of ['', 'tiers', 'credit', 'prices', 'host', 'audit', 'reports']) {
    t.equal((await visit(`/admin${tab && `/${tab}`}`)).status(), 200);
    await checkPage(t, `admin-${tab}`);
  }
  t.ok(await waitForText(SHOWN));
  await press('Take down reported');
  t.equal((await server.get('reported')).status, 410);
  await visit('/admin');
  await press('Create an invitation');
  await must((await createUser(server, 'carol')).join(/join@\S+ (\S+)/.exec(await outcome())[1]));
});

t.test("forms and terminals enforce the user's role, and refuse requests from other origins", async (t) => {
  await alice.site('guarded', { 'index.html': 'guarded' });
  await must(alice.ssh('share add guarded bob'));
  const [asBob, asAlice] = [await createVisitor(server).signIn(bob), await createVisitor(server).signIn(alice)];
  const post = (who, form, origin = ORIGIN) =>
    who.go(`${ORIGIN}/`, { form, stay: true, headers: origin ? { origin } : {} });
  const { text } = await asBob.go(`${ORIGIN}/names/guarded`);
  t.notMatch(text, /Releases|Settings|Deploy again|href="\/admin"/, 'a viewer is offered nothing more');
  const statuses = {
    '/names/guarded/releases': 403,
    '/names/guarded/variables?show': 403,
    '/names/shared': 404,
    '/admin': 403,
  };
  for (const [path, status] of Object.entries(statuses)) t.equal((await asBob.go(ORIGIN + path)).status, status, path);
  t.equal((await post(asBob, { _command: 'admin credit', account: 'bob', amount: '5' })).status, 403);
  t.equal((await post(asBob, { _command: 'rm', name: 'guarded', _yes: '1' })).status, 403);
  t.equal((await post(asAlice, { _command: 'login' })).status, 403);
  t.equal((await post(asAlice, { _command: 'ssh', name: 'shared', command: 'true' })).status, 400);
  for (const origin of [ORIGIN.replace('//', '//guarded.'), 'null', null])
    t.equal((await post(asAlice, { _command: 'rm', name: 'guarded', _yes: '1' }, origin)).status, 403);
  t.equal(
    (await post(asAlice, { _command: 'handle', handle: 'operator', _next: '//elsewhere.test' })).headers.location,
    '/',
  );
  t.equal((await server.get('guarded')).status, 200);

  const terminal = (who, origin) =>
    new WebSocket(`wss://127.0.0.1:${server.ports.https}/names/shared/terminal/socket`, {
      ca: server.ca,
      servername: 'berth.test',
      origin,
      headers: { host: 'berth.test', cookie: who.cookie('berth.test') },
    });
  t.equal(
    (await once(terminal(asAlice, ORIGIN.replace('//', '//guarded.')), 'unexpected-response'))[1].resume().statusCode,
    403,
  );
  t.match(`${await once(terminal(asBob, ORIGIN), 'message')}`, /"ended":"You have no/);
});

t.test('ending a session closes its terminal immediately', async (t) => {
  t.teardown(() => signIn(alice));
  await visit('/names/shared/terminal');
  await page.locator('.xterm-rows', { hasText: 'root@shared' }).waitFor();
  await must(alice.ssh('session rm all'));
  t.ok(await waitForText('This browser has been signed out'));
  t.same(server.errors(), []);
});
