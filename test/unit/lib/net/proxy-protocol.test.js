import assert from 'node:assert/strict';
import { SocketAddress } from 'node:net';
import fc from 'fast-check';
import t from 'tap';
import { parseProxyHeader } from '#src/lib/net/proxy-protocol.js';
import { property } from '../../../support/property.js';
import { bytesOfLength } from '../../generators.js';

const V2_SIGNATURE = Buffer.from('0d0a0d0a000d0a515549540a', 'hex');
const uint16 = (number) => Buffer.of(number >> 8, number & 255);
const v2Header = (command, family, body) =>
  Buffer.concat([V2_SIGNATURE, Buffer.of(command, family), uint16(body.length), body]);
const anyBytes = fc.uint8Array().map(Buffer.from);

/** A valid header of either version, with the source address that it carries. */
const validHeader = fc
  .tuple(fc.oneof(bytesOfLength(4), bytesOfLength(16)), fc.nat(65_535), fc.boolean(), anyBytes)
  .map(([raw, port, isV1, extensions]) => {
    const groups = raw.toString('hex').match(/.{4}/g).join(':');
    const address = raw.length === 4 ? raw.join('.') : new SocketAddress({ family: 'ipv6', address: groups }).address;
    const header = isV1
      ? Buffer.from(`PROXY TCP${raw.length === 4 ? 4 : 6} ${address} ${address} ${port} 443\r\n`)
      : v2Header(
          0x21,
          raw.length === 4 ? 0x11 : 0x21,
          Buffer.concat([raw, raw, uint16(port), uint16(443), extensions]),
        );
    return { header, source: { address, port } };
  });

property(
  t,
  'a header is parsed once it is complete, and the bytes after it are not consumed',
  validHeader,
  anyBytes,
  ({ header, source }, rest) => {
    for (let end = 0; end < header.length; end++) assert.equal(parseProxyHeader(header.subarray(0, end)), 'short');
    assert.deepEqual(parseProxyHeader(Buffer.concat([header, rest])), { length: header.length, source });
  },
);

property(
  t,
  'a corrupted header never consumes more bytes than it has',
  validHeader,
  fc.nat(),
  fc.nat(255),
  ({ header }, position, byte) => {
    header[position % header.length] = byte;
    const parsed = parseProxyHeader(header);
    assert.ok(typeof parsed === 'string' || parsed.length <= header.length);
  },
);

t.test("a load balancer's own health check has no source address", async (t) => {
  t.strictSame(parseProxyHeader(Buffer.from('PROXY UNKNOWN\r\n')), { length: 15 });
  t.strictSame(parseProxyHeader(v2Header(0x20, 0, Buffer.alloc(0))), { length: 16 });
});

t.test('a missing, malformed or oversized header is rejected', async (t) => {
  for (const bad of [
    'GET / HTTP/1.1\r\n',
    'PROXY TCP4 ::1 ::1 1 2\r\n',
    `PROXY ${'x'.repeat(101)}`,
    v2Header(0x21, 0x11, Buffer.alloc(11)),
    v2Header(0x21, 0x11, Buffer.alloc(4081)),
  ])
    t.equal(parseProxyHeader(Buffer.from(bad)), 'bad');
});
