import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { readCookie, setCookieHeader, withoutBerthCookies } from '#src/edge/http/cookies.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  'a cookie is found among any other cookies',
  fc.stringMatching(/^[\w.-]+$/),
  madeOf('a', '=', ';', '"', ' ', 'berth-pass'),
  (value, others) => {
    const [pair] = setCookieHeader('pass', value, Date.now() + 1e4).split(';');
    assert.equal(readCookie({ headers: { cookie: `${others}; ${pair}; ${others}` } }, 'pass'), value);
  },
);

const cookie = fc.constantFrom('a=1', 'b="x y"', '__Host-berth-session=s', '__Host-berth-pass-1=s');
const separator = fc.constantFrom(';', '; ');

property(
  t,
  "Berth's own cookies are removed from a header, and all others are kept",
  fc.array(fc.tuple(cookie, separator)),
  (cookies) => {
    const header = withoutBerthCookies(cookies.flat().join(''));
    return !header.includes('berth') && cookies.every(([pair]) => pair.includes('berth') || header.includes(pair));
  },
);
