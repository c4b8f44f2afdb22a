import fc from 'fast-check';
import t from 'tap';
import { createSigner } from '#src/lib/secrets.js';
import { property } from '../../support/property.js';

const signer = createSigner('key');
const signed = signer.sign('one', { id: 'a' }, Date.now() + 86_400_000);

t.test('a signed value is accepted only for its purpose, with its key, and before it expires', async (t) => {
  t.match(signer.read('one', signed), { id: /^a$/ });
  t.equal(signer.read('two', signed), undefined, 'another purpose');
  t.equal(createSigner('other').read('one', signed), undefined, 'another key');
  t.equal(signer.read('one', signer.sign('one', {}, 1)), undefined, 'expired');
});

property(
  t,
  'a signed value is rejected after any edit',
  fc.nat(signed.length - 1),
  fc.string({ maxLength: 2 }),
  (position, text) => {
    const edited = signed.slice(0, position) + text + signed.slice(position + 1);
    return edited === signed || signer.read('one', edited) === undefined;
  },
);
