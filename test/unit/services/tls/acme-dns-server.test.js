import fc from 'fast-check';
import t from 'tap';
import { answerQuery } from '#src/services/tls/acme-dns-server.js';
import { property } from '../../../support/property.js';

property(
  t,
  'a malformed query gets no response, or one that fits in 512 bytes',
  fc.uint8Array({ maxLength: 60 }),
  (bytes) => (answerQuery(Buffer.from(bytes), 'berth.test', [])?.length ?? 0) <= 512,
);
