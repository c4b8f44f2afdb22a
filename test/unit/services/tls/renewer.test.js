import { webcrypto } from 'node:crypto';
import { AuthorityKeyIdentifierExtension, X509CertificateGenerator } from '@peculiar/x509';
import { DummyDriver, Kysely, PostgresAdapter, PostgresQueryCompiler } from 'kysely';
import t from 'tap';
import { readConfig } from '#src/config/config.js';
import { createRenewer } from '#src/services/tls/renewer.js';

/** A database that accepts every query and returns no rows. */
const db = new Kysely({
  dialect: {
    createAdapter: () => new PostgresAdapter(),
    createDriver: () => new DummyDriver(),
    createQueryCompiler: () => new PostgresQueryCompiler(),
  },
});

/** Runs the renewer on a certificate that expires at `notAfter`, and resolves to the ARI ids that it sent to the CA. */
async function renewalInfoRequests(notAfter) {
  const keys = await webcrypto.subtle.generateKey({ name: 'ECDSA', namedCurve: 'P-256' }, true, ['sign', 'verify']);
  const signingAlgorithm = { name: 'ECDSA', hash: 'SHA-256' };
  // The key id and the serial number come from the example in RFC 9773.
  const extensions = [new AuthorityKeyIdentifierExtension('69885b6b87464041e1b37b847ba0ae2cde01c8d4')];
  const certificate = await X509CertificateGenerator.createSelfSigned(
    {
      name: 'CN=a.test',
      serialNumber: '0087654321',
      notBefore: new Date(0),
      notAfter,
      keys,
      signingAlgorithm,
      extensions,
    },
    webcrypto,
  );
  const requestedIds = [];
  const stored = {
    name: 'a.test',
    chain: certificate.toString('pem'),
    issued_at: new Date(0),
    check_at: null,
    renew_at: null,
  };
  const plan = { directory: 'ca', findStored: async () => stored };
  const account = { fetchRenewalInfo: async (id) => void requestedIds.push(id) };
  await createRenewer({ db, plan, account, limits: readConfig({}).limits })({ name: 'a.test', owner_id: null });
  return requestedIds;
}

t.test('the CA is asked for a renewal window only while the certificate is unexpired', async (t) => {
  t.strictSame(await renewalInfoRequests(new Date(Date.now() + 864e5)), ['aYhba4dGQEHhs3uEe6CuLN4ByNQ.AIdlQyE']);
  t.strictSame(await renewalInfoRequests(new Date(Date.now() - 864e5)), []);
});
