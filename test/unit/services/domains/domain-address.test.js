import t from 'tap';
import { UsageError } from '#src/lib/errors.js';
import { parseDomainAddress, verificationHost, wwwTwinOf } from '#src/services/domains/domain-address.js';
import { madeOf, property } from '../../../support/property.js';

const typedDomain = madeOf(...'a,B,ü,.,.com,-,/,..,%2e,*,:,@, ,berth.test,xn--,。,?'.split(','));

property(
  t,
  "a domain parses to a canonical form outside the server's own, or is rejected with a fix",
  typedDomain,
  (text) => {
    try {
      const { host, path } = parseDomainAddress(text, 'berth.test');
      const reparsed = parseDomainAddress(host + path, 'berth.test');
      const { hostname, pathname } = new URL(`https://${host}${path}/`);
      return (
        reparsed.host === host &&
        reparsed.path === path &&
        hostname === host &&
        pathname === `${path}/` &&
        !`.${host}`.endsWith('.berth.test')
      );
    } catch (error) {
      return error instanceof UsageError && Boolean(error.fix);
    }
  },
);

t.test('only a registrable domain is paired with its www name', async (t) => {
  t.equal(wwwTwinOf('a.co.uk'), 'www.a.co.uk');
  t.equal(wwwTwinOf('www.a.co.uk'), 'a.co.uk');
  t.equal(wwwTwinOf('b.a.com'), undefined);
  t.equal(wwwTwinOf('www.b.a.com'), undefined);
});

t.test('a name directly under a public suffix is verified by itself, not through the suffix', async (t) => {
  t.equal(verificationHost('www.github.io'), 'www.github.io');
});
