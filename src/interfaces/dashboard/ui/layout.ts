import type { Caller } from '../../../core/accounts/caller.js';
import { type Html, type HtmlPart, html } from '../../../web/html.js';
import type { Page } from '../../../web/page.js';
import type { FormOutcome, PageContext } from './page-context.js';

export interface NavLink {
  href: string;
  text: string;
}

/** The content of one dashboard page, without the shared layout. */
export interface Screen extends Partial<Pick<Page, 'status' | 'assets' | 'libraries' | 'policy'>> {
  title: string;
  /** The heading at the top of the page. Defaults to the title. */
  heading?: Html;
  tabs?: NavLink[];
  main: HtmlPart;
}

export type ScreenRenderer = (page: PageContext, parameters: Record<string, string | undefined>) => Promise<Screen>;

const SECTIONS: NavLink[] = [
  { href: '/', text: 'Projects' },
  { href: '/usage', text: 'Usage' },
  { href: '/account', text: 'Account' },
  { href: '/audit', text: 'Audit log' },
];

/** Renders navigation links. The link that matches the longest prefix of the path is marked as current. */
function navigation(label: string, className: string, links: NavLink[], path: string): Html {
  const matching = links.filter(({ href }) => href === '/' || `${path}/`.startsWith(`${href}/`));
  const [current] = matching.sort((a, b) => b.href.length - a.href.length);
  const link = (each: NavLink): Html =>
    html`<a href="${each.href}"${each === current && html` aria-current="page"`}>${each.text}</a>`;
  return html`<nav class="${className}" aria-label="${label}">${links.map(link)}</nav>`;
}

function header(caller: Caller | undefined, path: string): Html {
  const brand = html`<a class="brand" href="/"><img src="/_berth/assets/icon.svg" alt="" width="24" height="24">Berth</a>`;
  if (!caller)
    return html`<header class="top">${brand}<div class="who"><a class="button primary" href="/login">Sign in</a></div></header>`;
  const sections = caller.admin ? [...SECTIONS, { href: '/admin', text: 'Admin' }] : SECTIONS;
  return html`<header class="top">${brand}${navigation('Main', 'sections', sections, path)}
<form class="who" method="post" action="/logout"><span><span class="unseen">You are signed in as </span>${caller.handle}</span><button>Sign out</button></form></header>`;
}

function banner({ ok, lines }: FormOutcome): Html {
  return html`<div class="outcome ${ok ? 'good' : 'bad'}" role="${ok ? 'status' : 'alert'}"><pre tabindex="0">${lines.join('\n')}</pre></div>`;
}

/** Wraps a screen in the dashboard's header, tabs, result banner and footer. */
export function renderDashboardLayout(
  screen: Screen,
  { caller, path, outcome }: { caller?: Caller; path: string; outcome?: FormOutcome },
): Page {
  const { title, heading, tabs, main, assets = [], ...rest } = screen;
  return {
    ...rest,
    title: title === 'Berth' ? title : `${title} · Berth`,
    assets: ['dashboard.css', 'dashboard.js', ...assets],
    body: html`<a class="skip" href="#main">Skip to the content</a>
${header(caller, path)}
<main id="main">
<div class="heading">${heading ?? html`<h1>${title}</h1>`}</div>
${tabs && navigation('Tabs', 'tabs', tabs, path)}
${outcome && outcome.lines.length > 0 && banner(outcome)}
${main}
</main>
<footer><a href="/api">API</a><a href="/llms.txt">llms.txt</a><a href="/report">Report abuse</a></footer>`,
  };
}
