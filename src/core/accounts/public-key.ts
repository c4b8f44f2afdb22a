import { createPublicKey } from 'node:crypto';
import ssh2 from 'ssh2';
import { BerthError } from '../../lib/errors.js';
import { fingerprintOf } from '../../lib/ssh/ssh-keys.js';

const ACCEPTED_KEY_TYPES = [
  'ssh-ed25519',
  'ecdsa-sha2-nistp256',
  'ecdsa-sha2-nistp384',
  'ecdsa-sha2-nistp521',
  'ssh-rsa',
];
const MIN_RSA_BITS = 2048;
const SEND_KEY_HINT = "A key is one line, such as 'ssh-ed25519 AAAA...'. To send a file: key add - < FILE.pub";
const GENERATE_KEY_HINT = 'Make a key that works: ssh-keygen -t ed25519';

export interface PublicKey {
  /** The fingerprint, as `ssh-keygen -l` prints it. */
  fingerprint: string;
  type: string;
  /** The OpenSSH line, without a comment. */
  text: string;
  comment: string;
  verify(data: Buffer, signature: Buffer, hash: string | undefined): boolean;
}

function badKeyError(message: string, fix: string = GENERATE_KEY_HINT): BerthError {
  return new BerthError({ code: 'bad_key', message, fix });
}

/**
 * Converts the block format of RFC 4716 to OpenSSH's one-line format. ssh2 parses the block format only for RSA and DSA
 * keys.
 */
function blockToOpenSshLine(block: string): string {
  const lines = block.replace(/\\\r?\n/g, '').split('\n');
  const base64 = lines
    .map((line) => line.trim())
    .filter((line) => /^[A-Za-z0-9+/=]+$/.test(line))
    .join('');
  const blob = Buffer.from(base64, 'base64');
  const comment = /^Comment: "?([^"\r\n]*)/m.exec(block)?.[1] ?? '';
  // The blob starts with the key type, prefixed by a four-byte length. The name is short, so the last byte is enough.
  return `${blob.toString('latin1', 4, 4 + (blob[3] ?? 0))} ${base64} ${comment}`.trim();
}

/** Reads a public key in OpenSSH's one-line form, or in the block form that PuTTYgen saves. */
export function parsePublicKey(input: string): PublicKey {
  const text = input.trimStart().startsWith('---- BEGIN SSH2 PUBLIC KEY') ? blockToOpenSshLine(input) : input.trim();
  const [keyType = ''] = text.split(/\s/, 1);
  if (/PRIVATE KEY|^PuTTY-User-Key-File/.test(text)) {
    throw badKeyError('That is a private key. It was not stored.', 'Send the public half: the file that ends in .pub');
  }
  if (text === '') throw badKeyError('No key arrived.', SEND_KEY_HINT);
  if (text.includes('\n')) throw badKeyError('That is more than one line: add one key at a time.', SEND_KEY_HINT);
  if (keyType.includes('-cert-v')) {
    throw badKeyError(
      'SSH certificates are not accepted: a key is an identity here, and a certificate changes at each reissue.',
      'Use the plain key that the certificate was issued for.',
    );
  }
  if (keyType.startsWith('sk-'))
    throw badKeyError('Hardware-backed (sk-) keys are not supported: Berth cannot check their signatures.');

  const parsed = ssh2.utils.parseKey(text);
  if (parsed instanceof Error || !parsed) {
    throw badKeyError('That is not an SSH public key.', SEND_KEY_HINT);
  }
  if (!ACCEPTED_KEY_TYPES.includes(parsed.type))
    throw badKeyError(`Keys of the type ${parsed.type} are too weak to accept.`);
  if (parsed.type === 'ssh-rsa' && rsaBits(parsed.getPublicPEM()) < MIN_RSA_BITS) {
    throw badKeyError(`An RSA key needs at least ${MIN_RSA_BITS} bits.`);
  }

  const blob = parsed.getPublicSSH();
  return {
    fingerprint: fingerprintOf(blob),
    type: parsed.type,
    text: `${parsed.type} ${blob.toString('base64')}`,
    comment: parsed.comment.slice(0, 100),
    // ssh2 returns an Error, which is truthy, when it cannot check a signature.
    verify: (data, signature, hash) => parsed.verify(data, signature, hash) === true,
  };
}

function rsaBits(pem: string): number {
  try {
    return createPublicKey(pem).asymmetricKeyDetails?.modulusLength ?? 0;
  } catch {
    return 0;
  }
}
