import { type HtmlPart, html } from '../../../web/html.js';
import type { ScreenRenderer } from '../ui/layout.js';
import type { PageContext } from '../ui/page-context.js';
import { auditCard } from './account.js';
import { accountCards, reportCards, tierCards } from './admin-accounts.js';
import { creditCards, priceCards } from './admin-billing.js';
import { hostCards } from './admin-host.js';

const TABS: { href: string; text: string; cards(page: PageContext): Promise<HtmlPart> }[] = [
  { href: '/admin', text: 'Accounts', cards: accountCards },
  { href: '/admin/tiers', text: 'Tiers', cards: tierCards },
  { href: '/admin/credit', text: 'Credit', cards: creditCards },
  { href: '/admin/prices', text: 'Prices', cards: priceCards },
  { href: '/admin/reports', text: 'Reports', cards: reportCards },
  { href: '/admin/host', text: 'Host', cards: hostCards },
  { href: '/admin/audit', text: 'Audit log', cards: (page) => auditCard(page, 'admin audit') },
];

/** The administration pages, by path. They do not check for an administrator, because the commands that they run do. */
export const ADMIN_SCREENS: Record<string, ScreenRenderer> = Object.fromEntries(
  TABS.map(({ href, text, cards }) => [
    href,
    async (page: PageContext) => ({
      title: `${text} · Administration`,
      heading: html`<h1>Administration</h1>`,
      tabs: TABS,
      main: await cards(page),
    }),
  ]),
);
