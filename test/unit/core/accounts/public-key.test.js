import assert from 'node:assert/strict';
import { createHash, createPrivateKey, createPublicKey, sign } from 'node:crypto';
import fc from 'fast-check';
import t from 'tap';
import { parsePublicKey } from '#src/core/accounts/public-key.js';
import { property } from '../../../support/property.js';

/** Seeds whose public keys start with a zero byte, which a careless parser would strip. */
const LEADING_ZERO_SEEDS = [248, 351, 441, 615, 942];
const PKCS8_ED25519_PREFIX = '302e020100300506032b657004220420';

function keyPairFrom(seed) {
  const secret = createHash('sha256').update(`${seed}`).digest('hex');
  const privateKey = createPrivateKey({
    key: Buffer.from(PKCS8_ED25519_PREFIX + secret, 'hex'),
    format: 'der',
    type: 'pkcs8',
  });
  const publicBytes = createPublicKey(privateKey).export({ type: 'spki', format: 'der' }).subarray(-32);
  return { privateKey, publicBytes };
}

/** Asserts that the parsed key has the right fingerprint, and accepts a signature only for the data that was signed. */
function assertKeyWorks({ privateKey, publicBytes }) {
  const blob = Buffer.concat([Buffer.from('\0\0\0\x0bssh-ed25519\0\0\0\x20'), publicBytes]);
  const key = parsePublicKey(`ssh-ed25519 ${blob.toString('base64')}`);
  assert.equal(`${key.fingerprint}=`, `SHA256:${createHash('sha256').update(blob).digest('base64')}`);
  const signature = sign(null, blob, privateKey);
  assert.equal(key.verify(blob, signature), true);
  assert.equal(key.verify(publicBytes, signature), false);
}

property(t, 'an ed25519 key has the right fingerprint and verifies signatures', fc.nat(), (seed) =>
  assertKeyWorks(keyPairFrom(seed)),
);

t.test('an ed25519 key that starts with a zero byte works like any other', async (t) => {
  for (const pair of LEADING_ZERO_SEEDS.map(keyPairFrom)) {
    t.equal(pair.publicBytes[0], 0);
    t.doesNotThrow(() => assertKeyWorks(pair));
  }
});
