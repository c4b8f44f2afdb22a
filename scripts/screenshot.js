// Takes the README's screenshot of the dashboard, on a temporary server with sample projects. It has the same
// requirements as the tests.
import { join } from 'node:path';
import { startAppServer, webApp } from '../test/support/apps.js';
import { launchBrowser, watchedPage } from '../test/support/browser.js';
import { must, ROOT } from '../test/support/run.js';
import { createAdmin } from '../test/support/user.js';

const cleanUps = [];
const scope = { teardown: (cleanUp) => cleanUps.unshift(cleanUp) };
try {
  const server = await startAppServer(scope, {
    BERTH_DOMAIN: 'berth.test',
    BERTH_PUBLIC_SSH_PORT: '22',
    BERTH_PUBLIC_HTTPS_PORT: '443',
  });
  const user = await createAdmin(server);
  await user.site('blog', { 'index.html': 'A blog' });
  await user.site('shop', webApp('one'));
  await must(user.ssh('publish notes --private --as report.md', { input: '# A report' }));
  await must(user.ssh('new dev'));

  const page = await watchedPage(await launchBrowser(scope), { viewport: { width: 1120, height: 750 } });
  await page.goto((await user.json('login')).url.replace('berth.test', `berth.test:${server.ports.https}`));
  await page.getByRole('button', { name: 'Sign in' }).click();
  await page.getByRole('heading', { name: 'Projects' }).waitFor();
  await page.screenshot({ path: join(ROOT, 'docs/dashboard.png') });
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}
