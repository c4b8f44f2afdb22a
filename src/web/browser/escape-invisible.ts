const INVISIBLE_CHARACTERS = /[^\P{Cc}\t\n\r]|[\u202a-\u202e\u2066-\u2069]/gu;

/** Replaces control characters and bidirectional overrides with `\uXXXX` escapes. Tabs and line breaks are kept. */
export function escapeInvisible(text: string): string {
  return text.replace(
    INVISIBLE_CHARACTERS,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
