import fc from 'fast-check';
import t from 'tap';
import { readConfig } from '#src/config/config.js';
import { safeLocalPath } from '#src/edge/http/browser-requests.js';
import { withoutBerthCookies } from '#src/edge/http/cookies.js';
import { UsageError } from '#src/lib/errors.js';
import { clientNetworkOf } from '#src/lib/net/ip-addresses.js';
import { createSigner } from '#src/lib/secrets.js';
import { parseDomainAddress, verificationHost, wwwTwinOf } from '#src/services/domains/domain-address.js';
import { answerQuery } from '#src/services/tls/acme-dns-server.js';
import { backOffMs, renewalTime, retryAfterMs } from '#src/services/tls/renewal-times.js';
import { madeOf, property } from '../support/property.js';

const DAY = 864e5;
const day = (n) => new Date(n * DAY);

t.test("renewal follows a certificate's own lifetime, or the CA's window", async (t) => {
  const renewal = (days, more) =>
    renewalTime({ life: { start: day(0), end: day(days) }, issuedAt: day(0), ...more }, () => 0.5) / DAY;
  t.same([renewal(6), renewal(45), renewal(90)], [3, 30, 60]);
  const window = { start: day(70), end: day(72) };
  t.equal(renewal(90, { window }), 71);
  t.equal(renewal(90, { window, chosen: day(70.25) }), 70.25, 'a time is chosen only once');
  t.equal(renewal(45, { window }), 30, 'a window after the end is ignored');
  t.equal(renewal(90, { window: { start: day(-2), end: day(-1) } }), 1 / 24, 'a new one is not replaced at once');
});

t.test('back-off stays within five failures in an hour, and a Retry-After is read in both forms', async (t) => {
  const waits = Array.from({ length: 40 }, (_, n) => backOffMs(n + 1));
  t.ok(waits.slice(0, 5).reduce((sum, ms) => sum + ms) > 3.6e6);
  t.same([waits.at(-1), backOffMs(40, false)], [12 * 3.6e6, 15 * 6e4]);
  t.same(
    ['120', day(1).toUTCString(), 'soon', undefined, '9'.repeat(30)].map((text) => retryAfterMs(text, 0)),
    [12e4, DAY, undefined, undefined, 8 * DAY],
  );
});

t.test("only a domain that a public CA could issue for goes to Let's Encrypt", async (t) => {
  const source = (domain) => readConfig({ BERTH_DOMAIN: domain }).tls.source;
  for (const domain of ['berth.dev', 'a.b.co.uk']) t.equal(source(domain), 'acme', domain);
  for (const domain of ['localhost', 'a.test', 'a.example.com', 'a.internal', 'a.local', 'a.home.arpa', 'nas'])
    t.equal(source(domain), 'local', domain);
});

t.test('a domain is read the same way again, or refused with advice', async (t) => {
  const typed = madeOf(
    'a',
    'B',
    'ü',
    '.',
    '.com',
    '-',
    '/',
    '..',
    '%2e',
    '*',
    ':',
    '@',
    ' ',
    'berth.test',
    'xn--',
    '。',
    '?',
  );
  property(t, 'parsing', typed, (text) => {
    try {
      const { host, path } = parseDomainAddress(text, 'berth.test');
      const again = parseDomainAddress(host + path, 'berth.test');
      const { hostname, pathname } = new URL(`https://${host}${path}/`);
      return (
        again.host === host &&
        again.path === path &&
        hostname === host &&
        pathname === `${path}/` &&
        !`.${host}`.endsWith('.berth.test')
      );
    } catch (error) {
      return error instanceof UsageError && !!error.fix;
    }
  });
  t.same(['a.co.uk', 'www.a.co.uk', 'b.a.com', 'www.b.a.com'].map(wwwTwinOf), [
    'www.a.co.uk',
    'a.co.uk',
    undefined,
    undefined,
  ]);
  t.equal(verificationHost('www.github.io'), 'www.github.io', 'a shared suffix proves nothing under it');
});

t.test('what visitors send cannot lead off the site, carry our cookies on, or break the DNS responder', async (t) => {
  property(
    t,
    'next',
    madeOf('/', '\\', '\t', '\n', 'a', '.', ':', '@', '%2f', '?', '#'),
    (path) => new URL(safeLocalPath(path), 'https://own.test').host === 'own.test',
  );
  const pairs = fc.array(
    fc.tuple(
      fc.constantFrom('a=1', 'b="x y"', '__Host-berth-session=s', '__Host-berth-pass-1=s'),
      fc.constantFrom(';', '; '),
    ),
  );
  property(t, 'cookies', pairs, (each) => {
    const kept = withoutBerthCookies(each.flat().join(''));
    return !kept.includes('berth') && each.every(([pair]) => pair.includes('berth') || kept.includes(pair));
  });
  property(
    t,
    'DNS',
    fc.uint8Array({ maxLength: 60 }),
    (bytes) => (answerQuery(Buffer.from(bytes), 'berth.test', [])?.length ?? 0) <= 512,
  );
});

t.test('a signed value opens only whole, in time, and for its own purpose', async (t) => {
  const signer = createSigner('key');
  const signed = signer.sign('one', { id: 'a' }, Date.now() + DAY);
  t.match(signer.read('one', signed), { id: 'a' });
  t.same(
    [
      signer.read('two', signed),
      createSigner('other').read('one', signed),
      signer.read('one', signer.sign('one', {}, 1)),
    ],
    [undefined, undefined, undefined],
  );
  property(t, 'changes', fc.nat(signed.length - 1), fc.string({ maxLength: 2 }), (at, text) => {
    const changed = signed.slice(0, at) + text + signed.slice(at + 1);
    return changed === signed || signer.read('one', changed) === undefined;
  });
});

t.test('an IPv6 network counts as one address', async (t) => {
  t.same(['2001:db8::1', '2001:0db8:0:0:a::', '2001:db8:0:1::1', '::ffff:192.0.2.1'].map(clientNetworkOf), [
    '2001:db8:0:0::/64',
    '2001:db8:0:0::/64',
    '2001:db8:0:1::/64',
    '192.0.2.1',
  ]);
});
