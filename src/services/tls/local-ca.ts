import { KeyObject, randomBytes, webcrypto } from 'node:crypto';
import * as x509 from '@peculiar/x509';
import type { Vault } from '../../storage/db/vault.js';

const KEY_ALGORITHM = { name: 'ECDSA', namedCurve: 'P-256', hash: 'SHA-256' };
const DAY_MS = 86_400_000;
const ROOT_DAYS = 20 * 365;
const LEAF_DAYS = 90;
const NAME_CONSTRAINTS = '2.5.29.30';

export interface Certificate {
  /** PEM, leaf first. */
  chain: string;
  key: string;
  notAfter: Date;
}

/** Berth's own certificate authority, which signs for the server's domain when no other certificate is available. */
export interface LocalCa {
  /** The root certificate in PEM, for clients to trust. */
  root: string;
  /** Issues a certificate for a host. Calls may run concurrently. The caller caches and renews the results. */
  issue(host: string): Promise<Certificate>;
}

const newKeys = (): Promise<webcrypto.CryptoKeyPair> =>
  webcrypto.subtle.generateKey(KEY_ALGORITHM, true, ['sign', 'verify']);
const pemOf = (key: webcrypto.CryptoKey): string =>
  KeyObject.from(key).export({ type: 'pkcs8', format: 'pem' }).toString();

/**
 * Returns a serial number and validity period. The period starts a day early, to allow for clients whose clocks are
 * behind.
 */
function validity(days: number): { serialNumber: string; notBefore: Date; notAfter: Date } {
  const now = Date.now();
  return {
    serialNumber: `01${randomBytes(15).toString('hex')}`,
    notBefore: new Date(now - DAY_MS),
    notAfter: new Date(now + days * DAY_MS),
  };
}

/**
 * Builds the extension that limits the CA to `domain` and its subdomains, and excludes all IP addresses. A user who
 * trusts the root therefore does not let it vouch for any other site.
 */
function nameConstraints(domain: string): x509.Extension {
  const der = (tag: number, ...parts: Buffer[]): Buffer => {
    const body = Buffer.concat(parts);
    return Buffer.concat([Buffer.from(body.length < 128 ? [tag, body.length] : [tag, 0x81, body.length]), body]);
  };
  const permitted = der(0xa0, der(0x30, der(0x82, Buffer.from(domain))));
  const excluded = der(0xa1, der(0x30, der(0x87, Buffer.alloc(8))), der(0x30, der(0x87, Buffer.alloc(32))));
  return new x509.Extension(NAME_CONSTRAINTS, true, der(0x30, permitted, excluded));
}

async function createRoot(domain: string): Promise<string> {
  const keys = await newKeys();
  const certificate = await x509.X509CertificateGenerator.createSelfSigned({
    name: `CN=Berth local CA ${randomBytes(4).toString('hex')}`,
    keys,
    signingAlgorithm: KEY_ALGORITHM,
    ...validity(ROOT_DAYS),
    extensions: [
      new x509.BasicConstraintsExtension(true, 0, true),
      new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
      await x509.SubjectKeyIdentifierExtension.create(keys.publicKey),
      nameConstraints(domain),
    ],
  });
  return JSON.stringify({ certificate: `${certificate.toString('pem')}\n`, key: pemOf(keys.privateKey) });
}

export async function openLocalCa({ vault, domain }: { vault: Vault; domain: string }): Promise<LocalCa> {
  const stored = JSON.parse(await vault.getOrCreate(`local-ca ${domain}`, () => createRoot(domain))) as {
    certificate: string;
    key: string;
  };
  const root = new x509.X509Certificate(stored.certificate);
  const signingKey = await webcrypto.subtle.importKey(
    'pkcs8',
    x509.PemConverter.decodeFirst(stored.key),
    KEY_ALGORITHM,
    false,
    ['sign'],
  );

  return {
    root: stored.certificate,
    async issue(host) {
      const keys = await newKeys();
      const leaf = await x509.X509CertificateGenerator.create({
        // Use no common name. It is limited to 64 characters, and clients read the subject alternative name instead.
        subject: 'O=Berth',
        issuer: root.subject,
        publicKey: keys.publicKey,
        signingKey,
        signingAlgorithm: KEY_ALGORITHM,
        ...validity(LEAF_DAYS),
        extensions: [
          new x509.BasicConstraintsExtension(false, undefined, true),
          new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
          new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth]),
          new x509.SubjectAlternativeNameExtension([{ type: 'dns', value: host }]),
          await x509.AuthorityKeyIdentifierExtension.create(root.publicKey),
        ],
      });
      return { chain: `${leaf.toString('pem')}\n`, key: pemOf(keys.privateKey), notAfter: leaf.notAfter };
    },
  };
}
