/** The maximum length of a DNS label (RFC 1035), and therefore of any name. */
export const MAX_LABEL_LENGTH = 63;

/** Converts text to a slug: lower-case words without accents, joined by single hyphens. */
export function slugify(text: string): string {
  const plain = text.normalize('NFKD').replace(/\p{M}/gu, '').toLowerCase();
  return (plain.match(/[a-z0-9]+/g) ?? []).join('-');
}
