/** The ways that a server may repeat a secret: as it is, in JSON, in a URL, or in a page. The longest come first. */
function spellings(secrets: string[]): string[] {
  const all = secrets.flatMap((secret) => {
    const json = JSON.stringify(secret).slice(1, -1);
    const form = `${new URLSearchParams({ '': secret })}`.slice(1);
    return [
      secret,
      json,
      json.replaceAll('/', '\\/'),
      encodeURIComponent(secret),
      form,
      secret.replaceAll('&', '&amp;'),
    ];
  });
  return [...new Set(all)].sort((a, b) => b.length - a.length);
}

/** How much of the end of `text` could be the start of `secret`. */
function overlap(text: string, secret: string): number {
  const first = secret.charAt(0);
  let at = text.indexOf(first, Math.max(0, text.length - secret.length + 1));
  while (at >= 0 && !secret.startsWith(text.slice(at))) at = text.indexOf(first, at + 1);
  return at < 0 ? 0 : text.length - at;
}

function blot(text: string, spelt: string[]): string {
  return spelt.reduce((rest, secret) => rest.replaceAll(secret, '*'.repeat(secret.length)), text);
}

export function blotted(text: string, secrets: string[]): string {
  return blot(text, spellings(secrets));
}

/** Puts asterisks over secrets in an answer. It holds back only what may be the start of one, so events are not delayed. */
export async function* blotting(chunks: AsyncIterable<Buffer>, secrets: string[]): AsyncGenerator<Buffer> {
  const spelt = spellings(secrets);
  let held = '';
  for await (const chunk of chunks) {
    const text = blot(held + chunk.toString('latin1'), spelt);
    const safe = text.length - Math.max(0, ...spelt.map((secret) => overlap(text, secret)));
    held = text.slice(safe);
    if (safe > 0) yield Buffer.from(text.slice(0, safe), 'latin1');
  }
  if (held) yield Buffer.from(held, 'latin1');
}
