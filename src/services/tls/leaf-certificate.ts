import { createPrivateKey, X509Certificate } from 'node:crypto';
import type { Period } from './renewal-due-dates.js';

/** The first certificate of a PEM chain. */
export interface LeafCertificate {
  validity: Period;
  covers(host: string): boolean;
  matchesKey(privateKey: string): boolean;
}

export function readLeafCertificate(chain: string): LeafCertificate {
  const leaf = new X509Certificate(chain);
  return {
    validity: { start: new Date(leaf.validFrom), end: new Date(leaf.validTo) },
    // If `host` is a wildcard such as `*.example.com`, test a made-up name under it, which only a wildcard certificate
    // would cover.
    covers: (host) =>
      !!leaf.checkHost(host.replace(/^\*/, 'any--name--0'), { subject: 'never', partialWildcards: false }),
    matchesKey: (privateKey) => leaf.checkPrivateKey(createPrivateKey(privateKey)),
  };
}

/** Returns a certificate's ARI id (RFC 9773): its issuer's key identifier and its DER-encoded serial number. */
export async function ariId(chain: string): Promise<string | undefined> {
  const x509 = await import('@peculiar/x509');
  const leaf = new x509.X509Certificate(x509.PemConverter.decodeFirst(chain));
  const issuer = leaf.getExtension(x509.AuthorityKeyIdentifierExtension)?.keyId;
  const serial = new X509Certificate(chain).serialNumber.replace(/^[89A-F]/, '00$&');
  return issuer && [issuer, serial].map((hex) => Buffer.from(hex, 'hex').toString('base64url')).join('.');
}
