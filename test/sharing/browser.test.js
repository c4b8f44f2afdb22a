import t from 'tap';
import { startAppServer } from '../support/apps.js';
import { launchBrowser } from '../support/browser.js';
import { addDomain, startDns } from '../support/dns.js';
import { gatedMachine } from '../support/gate.js';
import { inside } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

// Under this domain, unlike localhost, a browser takes the tenants to be one site.
const dns = await startDns(t, { 'A berth.test': ['127.0.0.1'] });
const server = await startAppServer(t, {
  BERTH_DOMAIN: 'berth.test',
  BERTH_SIGNUP: 'open',
  BERTH_DNS_SERVERS: dns.address,
});
const [alice, bob] = [await createAdmin(server), await createUser(server, 'bob')];
const [browser] = await Promise.all([
  launchBrowser(t),
  alice.site('notes', {
    'index.html': '<h1>Notes</h1>',
    'page.html': '<h1>Page</h1>',
    'data.js': 'window.stolen = true',
  }),
  bob.site('sibling', { 'index.html': '<h1>Sibling</h1>' }),
  gatedMachine(alice, 'dev'),
]);
await must(alice.ssh('share private notes'));

const origin = (host) => `https://${host}:${server.ports.https}`;
const [BARE, NOTES, DEV, SIBLING] = ['', 'notes.', 'dev.', 'sibling.'].map((name) => origin(`${name}berth.test`));
const newPage = async () => (await browser.newContext({ ignoreHTTPSErrors: true })).newPage();
const shows = (page, name) =>
  page
    .getByRole('heading', { name })
    .waitFor({ timeout: 120_000 })
    .then(() => true);

async function approve(page, user) {
  const line = await page.locator('pre').textContent();
  return must(user.ssh(/login .*/.exec(line)[0]));
}

const hers = await newPage();

t.test("a link signs a browser in, and a private machine's page then opens by itself", async (t) => {
  await hers.goto((await alice.json('login')).url);
  await hers.getByRole('button', { name: 'Sign in' }).click();
  await hers.getByText('You are signed in as operator').waitFor();
  await hers.goto(`${DEV}/deep?x-a=1`);
  t.ok(await shows(hers, 'Hello, operator'));
  t.equal(hers.url(), `${DEV}/deep?x-a=1`);
  t.equal(await hers.evaluate(() => document.cookie), '');
  t.equal(await hers.evaluate(async () => (await fetch('/own', { method: 'POST' })).status), 200);
  for (const cookie of await hers.context().cookies())
    t.match(cookie, { name: /^__Host-berth-/, domain: /^\w/, httpOnly: true, secure: true });
  t.match(await alice.json('session ls'), noExtraItems([{ browser: 'Chrome on Linux' }]));
});

t.test("the gate's code signs a browser in, on a custom domain too, until the role is taken away", async (t) => {
  await addDomain(alice, dns, 'dev', 'dev.example.test');
  const page = await newPage();
  await page.goto(origin('dev.example.test'));
  t.ok(await shows(page, 'Sign in to open dev.example.test'));
  t.match(
    await approve(page, bob),
    /Signed in Chrome on Linux at 127.0.0.1, which is asking for dev.example.test, as bob/,
  );
  t.ok(await shows(page, 'There is nothing for you at dev.example.test'));

  await must(alice.ssh('share add dev bob'));
  await page.reload();
  t.ok(await shows(page, 'Hello, bob'));
  await page.evaluate(async () => {
    const socket = new WebSocket(`wss://${location.host}/own`);
    window.cut = new Promise((resolve) => socket.addEventListener('close', resolve));
    await new Promise((resolve, reject) => Object.assign(socket, { onopen: resolve, onerror: reject }));
  });
  await must(alice.ssh('share rm dev bob'));
  await page.evaluate(() => window.cut.then(() => {}));
  await page.goto(origin('dev.example.test'));
  t.ok(await shows(page, 'There is nothing for you'), 'though the app said to cache it for an hour');

  await page.getByRole('button', { name: 'Sign out' }).click();
  await page.getByRole('link', { name: 'Sign in' }).waitFor();
  t.same(await bob.json('session ls'), []);
});

t.test("one tenant's page can neither read nor act on another's, or on the bare domain", async (t) => {
  await hers.goto(NOTES);
  await shows(hers, 'Notes');
  await hers.goto(SIBLING);
  const outcomes = await hers.evaluate(
    async ({ BARE, NOTES, DEV }) => {
      const attempt = (work) =>
        work.then(
          () => 'worked',
          () => 'failed',
        );
      const load = (tag, src) =>
        new Promise((onload, onerror) =>
          document.body.append(Object.assign(document.createElement(tag), { src, onload, onerror })),
        );
      const send = (url, options) => fetch(url, { credentials: 'include', ...options });
      const post = (action) => {
        const frame = Object.assign(document.createElement('iframe'), { name: action });
        const form = Object.assign(document.createElement('form'), { action, method: 'post', target: action });
        document.body.append(frame, form);
        form.submit();
        return new Promise((onload) => Object.assign(frame, { onload }));
      };
      for (const name of ['__Host-berth-session', '__Host-berth-state'])
        Object.assign(document, { cookie: `${name}=tossed; Domain=berth.test; Path=/; Secure` });
      await Promise.all([load('iframe', `${DEV}/foreign-frame`), post(`${DEV}/foreign-form`), post(`${BARE}/logout`)]);
      await Promise.all(
        [`${DEV}/foreign-write`, `${BARE}/logout`].map((url) =>
          attempt(send(url, { method: 'POST', mode: 'no-cors' })),
        ),
      );
      return {
        app: await attempt(send(`${DEV}/foreign-read`)),
        bare: await attempt(send(BARE)),
        script: await attempt(load('script', `${NOTES}/data.js`)),
        socket: await attempt(
          new Promise((onopen, onerror) =>
            Object.assign(new WebSocket(`${DEV.replace('http', 'ws')}/foreign`), { onopen, onerror }),
          ),
        ),
        cookies: document.cookie,
      };
    },
    { BARE, NOTES, DEV },
  );
  t.same(outcomes, { app: 'failed', bare: 'failed', script: 'failed', socket: 'failed', cookies: '' });
  const seen = await inside(alice, 'dev').sh('curl -s localhost:8080/seen');
  t.match(seen, /POST \/own.*SOCKET \/own/);
  t.notMatch(seen, 'foreign');

  await hers.evaluate((url) => location.assign(url), DEV);
  t.ok(await shows(hers, 'Hello, operator'), 'a plain link still works, and she is still signed in');
});

t.test('a password opens a site until it is changed', async (t) => {
  const { password } = await alice.json('share password notes');
  const page = await newPage();
  await page.goto(`${NOTES}/page`);
  for (const typed of ['not the one', password]) {
    await page.getByLabel('Password').fill(typed);
    await page.getByRole('button', { name: 'Open' }).click();
    if (typed !== password) await shows(page, 'That password is wrong');
  }
  t.ok(await shows(page, 'Page'));
  await must(alice.ssh('share password notes'));
  await page.reload();
  t.ok(await shows(page, 'needs a password'));
});

t.test('a link for one browser lets in one, until it is revoked, and the app never learns it', async (t) => {
  const { url, id } = await alice.json('share link dev --uses 1');
  const [first, second] = [await newPage(), await newPage()];
  await Promise.all([first.goto(url), second.goto(url)]);
  await first.getByRole('button', { name: 'Open' }).click();
  t.ok(await shows(first, 'Hello, link'));
  t.equal(await first.evaluate(() => document.referrer), `${DEV}/`);
  await second.getByRole('button', { name: 'Open' }).click();
  t.ok(await shows(second, 'This link does not work'));

  await must(alice.ssh(`share revoke dev ${id}`));
  await first.reload();
  t.ok(await shows(first, 'Sign in to open dev.berth.test'));
  t.same(server.errors(), []);
});
