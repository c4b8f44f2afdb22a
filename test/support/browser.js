import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { chromium } from 'playwright-core';

const AXE = readFileSync(createRequire(import.meta.url).resolve('axe-core/axe.min.js'), 'utf8');
/**
 * The headless shell comes first. It has the same engine without the browser UI, which costs more than the pages do.
 */
const BROWSERS = ['/usr/bin/chromium-headless-shell', '/usr/bin/chromium'];
const [DESKTOP, PHONE] = [
  { width: 1200, height: 800 },
  { width: 375, height: 740 },
];
/**
 * Rows of `[name, viewport, color scheme, whether to audit]`. Each color scheme is audited at one width.
 * SCREENSHOTS=FOLDER saves a screenshot for every row.
 */
const DISPLAY_MODES = [
  ['desktop', DESKTOP, 'dark', false],
  ['phone', PHONE, 'light', false],
  ['phone', PHONE, 'dark', true],
  ['desktop', DESKTOP, 'light', true],
];

/** Text with HTML, a terminal escape code and a right-to-left override. `SHOWN` is how a page must display it. */
export const HOSTILE = '<img src=x onerror=alert(1)>\x1b[31m\u202e';
export const SHOWN = '<img src=x onerror=alert(1)>\\u001b[31m\\u202e';

/** Launches Debian's Chromium, with DNS rules that let it reach only loopback. */
export async function launchBrowser(t, { domain = 'test', args = [] } = {}) {
  const executablePath = BROWSERS.find(existsSync);
  if (!executablePath) throw new Error('This needs chromium-headless-shell or chromium.');
  const browser = await chromium.launch({
    executablePath,
    args: [`--host-resolver-rules=MAP *.${domain} 127.0.0.1, MAP * ~NOTFOUND`, ...args],
  });
  t.teardown(() => browser.close());
  return browser;
}

/** Opens a page that records in `faults` every script error, dialog, CSP violation and request to another host. */
export async function watchedPage(browser, options) {
  const page = await (await browser.newContext({ ignoreHTTPSErrors: true, viewport: DESKTOP, ...options })).newPage();
  const faults = [];
  page.setDefaultTimeout(90_000);
  page.on('pageerror', ({ message }) => faults.push(message));
  page.on('dialog', (dialog) => faults.push('a dialog') && dialog.dismiss());
  page.on('console', (message) => /Content Security Policy/.test(message.text()) && faults.push(message.text()));
  page.on('request', (request) => {
    const url = new URL(request.url());
    if (/^https?:$/.test(url.protocol) && !url.hostname.endsWith('berth.test')) faults.push(url.href);
  });
  return Object.assign(page, { faults });
}

async function audit() {
  // With `preload`, axe fetches the style sheets again, which the page's CSP may forbid.
  const { violations } = await globalThis.axe.run({ iframes: false, preload: false, resultTypes: ['violations'] });
  const serious = violations.filter(({ impact }) => impact === 'serious' || impact === 'critical');
  const tooWide = document.documentElement.scrollWidth > innerWidth ? ['it scrolls sideways'] : [];
  return [...tooWide, ...serious.map(({ id, nodes }) => `${id}: ${nodes[0].html.slice(0, 200)}`)];
}

/** Resolves to a page's problems: its recorded `faults`, horizontal overflow, and serious accessibility violations. */
export async function flawsOf(page, name) {
  const problems = [];
  const folder = process.env.SCREENSHOTS;
  await page.evaluate(AXE);
  for (const [width, viewport, colorScheme, audited] of DISPLAY_MODES.filter((mode) => folder || mode[3])) {
    await Promise.all([page.setViewportSize(viewport), page.emulateMedia({ colorScheme })]);
    if (audited) problems.push(...(await page.evaluate(audit)).map((problem) => `${width}: ${problem}`));
    if (!folder) continue;
    mkdirSync(folder, { recursive: true });
    await page.screenshot({
      path: join(folder, `${name}.${width}.${colorScheme}.png`),
      fullPage: true,
      caret: 'initial',
    });
  }
  return [...page.faults.splice(0), ...problems];
}

/** Drags files or folders onto an element, as a file manager does. */
export async function drop(locator, paths) {
  await locator.scrollIntoViewIfNeeded();
  const { x, y } = await locator.boundingBox();
  const session = await locator.page().context().newCDPSession(locator.page());
  const data = { items: [], files: paths, dragOperationsMask: 1 };
  for (const type of ['dragEnter', 'dragOver', 'drop'])
    await session.send('Input.dispatchDragEvent', { type, x: x + 10, y: y + 10, data });
}
