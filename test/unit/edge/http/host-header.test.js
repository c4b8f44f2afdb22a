import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { hostOf, subdomainOf } from '#src/edge/http/host-header.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  "a Host header is parsed like a URL's host, and a subdomain must end at a dot",
  fc.oneof(
    madeOf('a', 'B.', 'x-y.').map((start) => `${start}Berth.test`),
    fc.constantFrom('[::1]', '127.0.0.1', 'berth.test.'),
  ),
  fc.constantFrom('', ':', ':8443'),
  (name, port) => {
    const host = hostOf({ headers: { host: name + port } });
    assert.equal(host, new URL(`https://${name}${port}`).hostname.replace(/\.$/, ''));
    assert.equal(subdomainOf(host, 'berth.test'), /^(.+)\.berth\.test$/.exec(host)?.[1]);
  },
);
