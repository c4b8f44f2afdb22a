import type { Addresses } from '../../config/addresses.js';
import { subdomainOf } from '../../edge/http/host-header.js';
import { NOTICE_CSP, type Notice } from '../../edge/http/notice-page.js';
import { formatCount } from '../../lib/text/units.js';
import { type Html, html } from '../../web/html.js';

const SIGN_OUT: Html = html`<form method="post" action="/logout"><button>Sign out</button></form>`;

export function loginCodePage(code: string, site: string | null, addresses: Addresses): Notice {
  return {
    status: 200,
    title: site ? `Sign in to open ${site}` : 'Sign in',
    text: `${site ? 'It is private, or does not exist. ' : ''}To sign in with your SSH key, run this in a terminal:`,
    command: `${addresses.ssh()}login ${code}`,
    more: html`<p>This page then continues automatically. <noscript><a href="">Continue</a></noscript></p>
  <p>On a phone, <code>${addresses.ssh()}login</code> on your computer gives a link to open here. With no account, ask the site's owner for a link.</p>
  <script type="module" src="/_berth/assets/sign-in-poll.js"></script>`,
    headers: { 'content-security-policy': `${NOTICE_CSP}; script-src 'self'; connect-src 'self'` },
  };
}

export function confirmLoginPage(handle: string): Notice {
  return {
    status: 200,
    title: `Sign in as ${handle}`,
    text: 'This link works once. If that is not your account, close this page.',
    extraText: 'POST to this address, and keep the cookie.',
    more: html`<form method="post"><button autofocus>Sign in</button></form>`,
  };
}

export function expiredLoginLinkPage(addresses: Addresses): Notice {
  const text = 'It has been used, or has expired. For a new one:';
  return { status: 404, title: 'This link does not work', text, command: `${addresses.ssh()}login` };
}

export function tooManyCodesPage(seconds: number, addresses: Addresses): Notice {
  return {
    status: 429,
    title: 'Your network has asked for too many codes',
    text: `Wait ${formatCount(Math.ceil(seconds / 60), 'minute')}, or get a link instead:`,
    command: `${addresses.ssh()}login`,
    headers: { 'retry-after': `${seconds}` },
  };
}

/** The page for a site that the user cannot open. It is the same whether the site is private or does not exist. */
export function notSharedPage(site: string, handle: string, addresses: Addresses): Notice {
  return {
    status: 404,
    title: `There is nothing for you at ${site}`,
    text: `Check the spelling. You are signed in as ${handle}, and its owner can let you in with:`,
    command: `${addresses.ssh()}share add ${subdomainOf(site, addresses.domain) ?? 'NAME'} ${handle}`,
    more: SIGN_OUT,
  };
}
