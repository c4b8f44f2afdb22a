import { domainToUnicode } from 'node:url';
import type { Addresses } from '../../config/addresses.js';
import { isValidName } from '../../core/apps/names.js';
import { isPreviewName } from '../../core/apps/preview-name.js';
import { formatCount } from '../../lib/text/units.js';
import { html } from '../../web/html.js';
import { subdomainOf } from '../http/host-header.js';
import type { Notice } from '../http/notice-page.js';

/**
 * The address that a visitor asked for. `prefix` is the path at which the site is mounted on the host, or empty if it
 * is at the root. `path` is the rest.
 */
export interface RequestedLocation {
  host: string;
  prefix: string;
  path: string;
}

const signInUrl = ({ prefix, path }: RequestedLocation): string =>
  `${prefix}/_berth/sign-in?next=${encodeURIComponent(path)}`;

/**
 * Returns the 404 page for a site. A private site gets the same page as one that does not exist, so that a stranger
 * cannot tell the two apart.
 */
export function noSuchSitePage(requested: RequestedLocation | undefined, addresses: Addresses): Notice {
  const name = requested && subdomainOf(requested.host, addresses.domain);
  const more = requested && html`<p><a href="${signInUrl(requested)}">Sign in</a></p>`;
  const ifPrivate = 'If it is private, sign in or send a token.';
  if (name !== undefined && isPreviewName(name)) {
    const text = `${ifPrivate} To open one of yours to everyone:`;
    const command = `${addresses.ssh()}share public ${name}`;
    return { status: 404, title: `There is no preview named ${name}`, text, command, more };
  }
  if (name !== undefined && isValidName(name)) {
    const text = `Check the spelling. ${ifPrivate} To publish a site:`;
    const command = `git push ${addresses.remote(name)} HEAD`;
    return { status: 404, title: `There is no site named ${name}`, text, command, more };
  }
  const text = requested ? ifPrivate : `Sites on this server have addresses like ${addresses.url('NAME')}.`;
  return { status: 404, title: 'There is no site here', text, more };
}

export function nothingDeployedPage(name: string, addresses: Addresses): Notice {
  const next = isPreviewName(name)
    ? { text: 'If it is yours, see why:', command: `${addresses.ssh()}logs ${name}` }
    : { text: 'If it is yours, push to it:', command: `git push ${addresses.remote(name)} HEAD` };
  return { status: 404, title: `${name} has nothing deployed yet`, ...next };
}

/**
 * Returns the password form. `refusal` is undefined on the first visit, false after a wrong password, or the seconds to
 * wait if rate limited.
 */
export function passwordPage(requested: RequestedLocation, refusal?: false | number): Notice {
  const action = `${requested.prefix}/_berth/password`;
  const isRateLimited = typeof refusal === 'number';
  const wait = isRateLimited && `Wait ${formatCount(Math.ceil(refusal / 60), 'minute')}.`;
  return {
    status: isRateLimited ? 429 : 401,
    title:
      refusal === undefined
        ? `${domainToUnicode(requested.host)}${requested.prefix} needs a password`
        : isRateLimited
          ? 'Too many tries'
          : 'That password is wrong',
    text: wait || (refusal === false ? 'Check it, and try again.' : 'Ask the site owner for the password.'),
    headers: isRateLimited ? { 'retry-after': `${refusal}` } : { 'www-authenticate': 'Cookie' },
    extraText: `POST the field 'password' to ${action}, and keep the cookie.`,
    more: html`<form method="post" action="${action}">
    <input type="hidden" name="next" value="${requested.path}">
    <label for="password">Password</label>
    <input id="password" name="password" type="password" autocomplete="current-password" required autofocus>
    <button>Open</button>
  </form>
  <p>Or <a href="${signInUrl(requested)}">sign in</a>, if it is shared with your account.</p>`,
  };
}

export function shareLinkPage(host: string, usesLeft: number): Notice {
  return {
    status: 200,
    title: `You are invited to ${host.replace(/^[^/]+/, domainToUnicode)}`,
    text: `This link lets in ${formatCount(usesLeft, 'more browser')}. Open it in the one that you want to use.`,
    extraText: 'POST to this address, and keep the cookie.',
    more: html`<form method="post"><button autofocus>Open</button></form>`,
  };
}

export const SITE_EXPIRED: Notice = {
  status: 410,
  title: 'This site has expired',
  text: 'It was published for a limited time.',
};

export const SITE_TAKEN_DOWN: Notice = {
  status: 410,
  title: 'This site has been taken down',
  text: 'The operator of this server has closed it.',
};

export const INVALID_SHARE_LINK: Notice = {
  status: 404,
  title: 'This link does not work',
  text: 'It is incomplete, used up, expired or revoked. Ask whoever sent it for a new one.',
};

export const CROSS_ORIGIN_REFUSED: Notice = {
  status: 403,
  title: 'Another site sent this request',
  text: 'Nothing was done. Open this address in a tab of its own.',
};

export function signInFailedPage(requested: RequestedLocation): Notice {
  return {
    status: 400,
    title: 'Signing in did not finish',
    text: 'It took too long, or this browser does not keep cookies.',
    more: html`<p><a href="${signInUrl(requested)}">Try again</a></p>`,
  };
}

export const DOWNLOADS_USED_UP: Notice = {
  status: 410,
  title: "This file's downloads are used up",
  text: 'Ask whoever sent you here for more.',
};

export const NO_PREVIEW: Notice = {
  status: 403,
  title: 'There is no preview',
  text: 'This file has a download limit.',
};
