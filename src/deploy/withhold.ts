import type { WithheldReason } from '../blobs/manifest.js';
import { decodeText } from '../lib/text.js';

/** Dot-names that exist to be published. */
const PUBLIC_DOT_NAMES = new Set(['.well-known', '.buildinfo', '.nojekyll']);

/** Private keys are small, so only files up to this size are searched for one. */
const KEY_FILE_BYTES = 32_000;
const PEM_PRIVATE_KEY = /^-----BEGIN [A-Z0-9 ]*PRIVATE KEY( BLOCK)?-----/m;

export function withheldByName(name: string): WithheldReason | undefined {
  // U+FFFD stands where the name's bytes were not UTF-8.
  if (/[\p{Cc}\ufffd/\\]/u.test(name) || name === '') return 'bad-name';
  if (name.startsWith('.') ? !PUBLIC_DOT_NAMES.has(name) : name.toLowerCase().endsWith('.env')) return 'hidden';
  return undefined;
}

/** A page that only quotes a key, as documentation does, is served: the file itself has to be one. */
export function withheldByContent(content: Buffer): WithheldReason | undefined {
  if (content.length > KEY_FILE_BYTES) return undefined;
  const text = decodeText(content).trimStart();
  if (text.startsWith('version https://git-lfs.github.com/spec/v1')) return 'lfs-pointer';
  if (/^(-----BEGIN |Bag Attributes)/.test(text) && PEM_PRIVATE_KEY.test(text)) return 'private-key';
  if (text.startsWith('PuTTY-User-Key-File-')) return 'private-key';
  if (text.startsWith('{') && /"private_key"\s*:\s*"-----BEGIN/.test(text)) return 'private-key';
  return undefined;
}
