/** Of one label in DNS, and so of any name. */
export const MAX_LABEL_LENGTH = 63;

/** The words of a text as a name has them: without accents, in lower case, and with single hyphens between. */
export function slugOf(text: string): string {
  const plain = text.normalize('NFKD').replace(/\p{M}/gu, '').toLowerCase();
  return (plain.match(/[a-z0-9]+/g) ?? []).join('-');
}
