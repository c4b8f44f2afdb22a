import assert from 'node:assert/strict';
import t from 'tap';
import { createForwarding, filterResponseHeaders } from '#src/edge/http/proxy-headers.js';
import { parseNetwork } from '#src/lib/net/ip-addresses.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  'a visitor cannot forge their address with X-Forwarded-For',
  madeOf('127.0.0.9', '127.0.0.5', ',', ' ', 'x'),
  (claimed) => {
    const { addressOf } = createForwarding({ trustedProxies: [parseNetwork('127.0.0.9')] });
    const addressFrom = (remoteAddress, header) =>
      addressOf({ socket: { remoteAddress }, headers: { 'x-forwarded-for': header } });
    assert.equal(addressFrom('127.0.0.2', claimed), '127.0.0.2');
    assert.equal(addressFrom('127.0.0.9', `${claimed} , 127.0.0.2`), '127.0.0.2');
  },
);

property(
  t,
  "the Domain attribute is removed from a guest's cookies",
  madeOf(';', '; ', '\t', 'Domain', 'dom', 'ain', '=', ';domain=x', 'x'),
  (attributes) => {
    const rawHeaders = ['Set-Cookie', `a=1${attributes}`].map((text) => Buffer.from(text));
    const cookie = filterResponseHeaders(rawHeaders)['set-cookie'];
    // Split the attributes as RFC 6265 does. A Domain with no value has no effect.
    const pairs = cookie
      .split(';')
      .slice(1)
      .map((attribute) => attribute.split('='));
    return cookie.startsWith('a=1') && !pairs.some(([name, value]) => name.trim().toLowerCase() === 'domain' && value);
  },
);

// This is not timed. The input is so large that a quadratic parser would never finish.
t.test('a header with a long run of spaces is parsed in linear time', async (t) => {
  const padded = `a${' '.repeat(5e6)}b`;
  const request = {
    socket: { remoteAddress: '127.0.0.2' },
    headers: { 'x-forwarded-for': padded, connection: padded },
  };
  const { addressOf, headersFor } = createForwarding({ trustedProxies: [] });
  t.equal(addressOf(request), '127.0.0.2');
  t.equal(headersFor(request, { headers: [] })[1], '127.0.0.2');
});
