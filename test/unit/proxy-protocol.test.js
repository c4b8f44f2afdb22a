import assert from 'node:assert/strict';
import { SocketAddress } from 'node:net';
import fc from 'fast-check';
import t from 'tap';
import { parseProxyHeader } from '#src/lib/net/proxy-protocol.js';
import { property } from '../support/property.js';

const MARK = Buffer.from('0d0a0d0a000d0a515549540a', 'hex');
const short = (number) => Buffer.of(number >> 8, number & 255);
const binary = (command, family, body) => Buffer.concat([MARK, Buffer.of(command, family), short(body.length), body]);
const bytes = (length) => fc.uint8Array(length ? { minLength: length, maxLength: length } : {}).map(Buffer.from);

const headers = fc
  .tuple(fc.oneof(bytes(4), bytes(16)), fc.nat(65_535), fc.boolean(), bytes())
  .map(([raw, port, asText, extensions]) => {
    const groups = raw.toString('hex').match(/.{4}/g).join(':');
    const address = raw.length === 4 ? raw.join('.') : new SocketAddress({ family: 'ipv6', address: groups }).address;
    const header = asText
      ? Buffer.from(`PROXY TCP${raw.length === 4 ? 4 : 6} ${address} ${address} ${port} 443\r\n`)
      : binary(0x21, raw.length === 4 ? 0x11 : 0x21, Buffer.concat([raw, raw, short(port), short(443), extensions]));
    return { header, source: { address, port } };
  });

property(
  t,
  'a header is read once it is whole, and what follows is left',
  headers,
  bytes(),
  ({ header, source }, rest) => {
    for (let end = 0; end < header.length; end++) assert.equal(parseProxyHeader(header.subarray(0, end)), 'short');
    assert.deepEqual(parseProxyHeader(Buffer.concat([header, rest])), { length: header.length, source });
  },
);

property(
  t,
  'a damaged header is never taken to be longer than it is',
  headers,
  fc.nat(),
  fc.nat(255),
  ({ header }, at, byte) => {
    header[at % header.length] = byte;
    const parsed = parseProxyHeader(header);
    assert.ok(typeof parsed === 'string' || parsed.length <= header.length);
  },
);

t.test("a balancer's own check has no source, and anything else is refused", async (t) => {
  t.strictSame(parseProxyHeader(Buffer.from('PROXY UNKNOWN\r\n')), { length: 15 });
  t.strictSame(parseProxyHeader(binary(0x20, 0, Buffer.alloc(0))), { length: 16 });
  for (const bad of [
    'GET / HTTP/1.1\r\n',
    'PROXY TCP4 ::1 ::1 1 2\r\n',
    `PROXY ${'x'.repeat(101)}`,
    binary(0x21, 0x11, Buffer.alloc(11)),
    binary(0x21, 0x11, Buffer.alloc(4081)),
  ])
    t.equal(parseProxyHeader(Buffer.from(bad)), 'bad');
});
