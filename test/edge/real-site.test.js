import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { Agent } from 'node:https';
import { join, relative } from 'node:path';
import t from 'tap';
import { launchBrowser } from '../support/browser.js';
import { must, run } from '../support/run.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

/** From Debian's python3.11-doc, or the version that this distribution has. */
const DOCS = join(
  '/usr/share/doc',
  readdirSync('/usr/share/doc')
    .find((name) => /^python3\.\d+-doc$/.test(name))
    ?.replace('-doc', '') ?? '',
  'html',
);

const server = await startServer(t);
const user = await createUser(server, 'alice');
// ssh prints a warning about the host key on its first connection, which must not be one of the pushes.
await must(user.ssh('whoami'));
const site = await user.repository('python', {});

/** Replaces the site's files with the documentation. `options` tell cp what to do with symbolic links. */
async function pushCopy(...options) {
  await must(run('cp', ['-R', '--remove-destination', ...options, `${DOCS}/.`, site.folder]));
  const pushed = await site.deploy({});
  await must(pushed);
  return pushed.stderr;
}

t.test("every file of Python's documentation comes back byte for byte", async (t) => {
  t.match(await pushCopy('-P'), /outside the site are not served: '_static\/jquery.js', '_static\/underscore.js'/);
  const files = readdirSync(DOCS, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile());
  const agent = new Agent({ keepAlive: true });
  const different = [];
  for (const { parentPath, name } of files) {
    const path = relative(DOCS, join(parentPath, name));
    const { status, bytes } = await server.get('python', encodeURI(`/${path}`), { agent });
    if (status !== 200 || !bytes.equals(readFileSync(join(DOCS, path)))) different.push(path);
  }
  agent.destroy();
  t.ok(files.length > 1000, `${files.length} files`);
  t.same(different, []);
});

t.test("with its symbolic links resolved, the documentation's search works in Chromium", async (t) => {
  t.notMatch(await pushCopy('-L'), /Warning/);
  const request = server.open('python', '/').end();
  const response = await new Promise((resolve) => request.on('response', resolve));
  const publicKey = response.socket.getPeerX509Certificate().publicKey.export({ type: 'spki', format: 'der' });
  response.resume();

  const browser = await launchBrowser(t, {
    domain: 'localhost',
    args: [`--ignore-certificate-errors-spki-list=${createHash('sha256').update(publicKey).digest('base64')}`],
  });
  const page = await browser.newPage();
  page.setDefaultTimeout(120_000);
  await page.goto(`https://python.localhost:${server.ports.https}/search.html?q=namedtuple`);
  await page.getByRole('link', { name: 'collections.namedtuple' }).first().click();
  await page.waitForURL(/library\/collections.html/);
  t.match(await page.title(), 'Container datatypes');
  t.equal(await page.evaluate(() => performance.getEntriesByType('navigation')[0].nextHopProtocol), 'h2');
});
