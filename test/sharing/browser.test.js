import t from 'tap';
import { startAppServer } from '../support/apps.js';
import { launchBrowser } from '../support/browser.js';
import { addDomain, startDns } from '../support/dns.js';
import { gatedMachine } from '../support/gate.js';
import { inside } from '../support/machines.js';
import { noExtraItems } from '../support/patterns.js';
import { must } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

// Under this domain, unlike localhost, a browser treats all tenants as the same site.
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
    'data.js': 'window.stolen = true',
  }),
  bob.site('sibling', { 'index.html': '<h1>Sibling</h1>' }),
  gatedMachine(alice, 'dev'),
]);
await must(alice.ssh('share private notes'));

const origin = (host) => `https://${host}:${server.ports.https}`;
const [BARE, NOTES, DEV, SIBLING] = ['', 'notes.', 'dev.', 'sibling.'].map((name) => origin(`${name}berth.test`));
const newPage = async () => (await browser.newContext({ ignoreHTTPSErrors: true })).newPage();
const showsHeading = (page, name) =>
  page
    .getByRole('heading', { name })
    .waitFor({ timeout: 120_000 })
    .then(() => true);

async function approve(page, user) {
  const line = await page.locator('pre').textContent();
  return must(user.ssh(/login .*/.exec(line)[0]));
}

/** Opens a new browser and signs it in as alice. Her sessions end with the test. */
async function signInAsAlice(t) {
  t.teardown(() => must(alice.ssh('session rm all')));
  const page = await newPage();
  await page.goto((await alice.json('login')).url);
  await page.getByRole('button', { name: 'Sign in' }).click();
  await page.getByText('You are signed in as operator').waitFor();
  return page;
}

t.test("a link signs a browser in, and a private machine's page then opens without another prompt", async (t) => {
  const page = await signInAsAlice(t);
  await page.goto(`${DEV}/deep?x-a=1`);
  t.ok(await showsHeading(page, 'Hello, operator'));
  t.equal(page.url(), `${DEV}/deep?x-a=1`);
  t.equal(await page.evaluate(() => document.cookie), '');
  t.equal(await page.evaluate(async () => (await fetch('/own', { method: 'POST' })).status), 200);
  for (const cookie of await page.context().cookies())
    t.match(cookie, { name: /^__Host-berth-/, domain: /^\w/, httpOnly: true, secure: true });
  t.match(await alice.json('session ls'), noExtraItems([{ browser: 'Chrome on Linux' }]));
});

t.test('a sign-in code works on a custom domain, and access ends when the role is removed', async (t) => {
  await addDomain(alice, dns, 'dev', 'dev.example.test');
  const page = await newPage();
  await page.goto(origin('dev.example.test'));
  t.ok(await showsHeading(page, 'Sign in to open dev.example.test'));
  t.match(
    await approve(page, bob),
    /Signed in Chrome on Linux at 127.0.0.1, which is asking for dev.example.test, as bob/,
  );
  t.ok(await showsHeading(page, 'There is nothing for you at dev.example.test'));

  await must(alice.ssh('share add dev bob'));
  await page.reload();
  t.ok(await showsHeading(page, 'Hello, bob'));
  await page.evaluate(async () => {
    const socket = new WebSocket(`wss://${location.host}/own`);
    window.socketClosed = new Promise((resolve) => socket.addEventListener('close', resolve));
    await new Promise((resolve, reject) => Object.assign(socket, { onopen: resolve, onerror: reject }));
  });
  await must(alice.ssh('share rm dev bob'));
  await page.evaluate(() => window.socketClosed.then(() => {}));
  await page.goto(origin('dev.example.test'));
  t.ok(await showsHeading(page, 'There is nothing for you'), 'although the app allowed caching for an hour');

  await page.getByRole('button', { name: 'Sign out' }).click();
  await page.getByRole('link', { name: 'Sign in' }).waitFor();
  t.same(await bob.json('session ls'), []);
});

t.test("one tenant's page can neither read nor act on another's, or on the bare domain", async (t) => {
  const page = await signInAsAlice(t);
  // The app's own page can post and open a WebSocket, which showsHeading that the app records both.
  await page.goto(DEV);
  await showsHeading(page, 'Hello, operator');
  await page.evaluate(async () => {
    await fetch('/same-origin', { method: 'POST' });
    await new Promise((onopen, onerror) =>
      Object.assign(new WebSocket(`wss://${location.host}/same-origin`), { onopen, onerror }),
    );
  });
  await page.goto(NOTES);
  await showsHeading(page, 'Notes');
  await page.goto(SIBLING);
  const outcomes = await page.evaluate(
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
  t.match(seen, /POST \/same-origin.*SOCKET \/same-origin/);
  t.notMatch(seen, 'foreign');

  await page.evaluate((url) => location.assign(url), DEV);
  t.ok(await showsHeading(page, 'Hello, operator'), 'a plain link still works, and she is still signed in');
});

t.test('a password opens a site until it is changed', async (t) => {
  await alice.site('album', { 'index.html': '<h1>Album</h1>', 'page.html': '<h1>Page</h1>' });
  const { password } = await alice.json('share password album');
  const page = await newPage();
  await page.goto(`${origin('album.berth.test')}/page`);
  for (const typed of ['not the one', password]) {
    await page.getByLabel('Password').fill(typed);
    await page.getByRole('button', { name: 'Open' }).click();
    if (typed !== password) await showsHeading(page, 'That password is wrong');
  }
  t.ok(await showsHeading(page, 'Page'));
  await must(alice.ssh('share password album'));
  await page.reload();
  t.ok(await showsHeading(page, 'needs a password'));
});

t.test('a single-use link admits one browser until it is revoked, and the app never sees the link', async (t) => {
  const { url, id } = await alice.json('share link dev --uses 1');
  const [first, second] = [await newPage(), await newPage()];
  await Promise.all([first.goto(url), second.goto(url)]);
  await first.getByRole('button', { name: 'Open' }).click();
  t.ok(await showsHeading(first, 'Hello, link'));
  t.equal(await first.evaluate(() => document.referrer), `${DEV}/`);
  await second.getByRole('button', { name: 'Open' }).click();
  t.ok(await showsHeading(second, 'This link does not work'));

  await must(alice.ssh(`share revoke dev ${id}`));
  await first.reload();
  t.ok(await showsHeading(first, 'Sign in to open dev.berth.test'));
});

t.test('the server has logged no errors', async (t) => {
  t.same(server.errors(), []);
});
