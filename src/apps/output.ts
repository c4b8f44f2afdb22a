import { stripVTControlCharacters } from 'node:util';
import { printable } from '../lib/text.js';
import type { Variables } from '../machines/environment.js';

const SECRET_NAME = /KEY|SECRET|TOKEN|PASS|PRIVATE|CREDENTIAL|AUTH|DSN|SALT/i;
const PASSWORD_IN_URL = /:\/\/[^/:@\s]*:([^@\s/]{1,500})@/;
/** Anything shorter would be found in ordinary words. */
const SHORTEST = 6;
/** A secret is known by this much of its start, so that one which a line's end cuts short is hidden too. */
const HEAD = 32;
/** The tenant chooses the secrets and the lines, so the work for each character has to be bounded. */
const MOST_LENGTHS = 8;

/** Finds where a secret that starts at `at` ends. It gives `at` if none does. */
function secretFinder(secrets: string[]): (line: string, at: number) => number {
  const lengths = new Map<string, Set<number>>();
  const byHead = new Map<string, string>();
  for (const secret of secrets.toSorted((a, b) => b.length - a.length)) {
    const [start, head] = [secret.slice(0, SHORTEST), secret.slice(0, HEAD)];
    const known = lengths.get(start) ?? new Set();
    lengths.set(start, known.size < MOST_LENGTHS ? known.add(head.length) : known);
    if (!byHead.has(head)) byHead.set(head, secret);
  }
  return (line, at) => {
    for (const length of lengths.get(line.slice(at, at + SHORTEST)) ?? []) {
      const secret = byHead.get(line.slice(at, at + length));
      if (secret === undefined) continue;
      let end = at;
      while (end < line.length && line[end] === secret[end - at]) end++;
      // Where it turns out to be another with the same head, the rest of the word goes too.
      if (end - at < secret.length) while (end < line.length && line[end] !== ' ') end++;
      return end;
    }
    return at;
  };
}

/** Makes a line that a tenant's program printed into plain text, without the values of variables that look secret. */
export function lineCleaner(variables: Variables): (line: string) => string {
  const secrets = Object.entries(variables)
    .flatMap(([name, value]) => [
      ...(SECRET_NAME.test(name) ? value.split(/\r?\n/) : []),
      PASSWORD_IN_URL.exec(value)?.[1] ?? '',
    ])
    .filter((secret) => secret.length >= SHORTEST);
  const endOfSecret = secretFinder(secrets);

  function hide(line: string): string {
    let [shown, from] = ['', 0];
    for (let at = 0; at + SHORTEST <= line.length; ) {
      const end = endOfSecret(line, at);
      if (end > at) [shown, from] = [`${shown}${line.slice(from, at)}[hidden]`, end];
      at = Math.max(end, at + 1);
    }
    return shown + line.slice(from);
  }

  return (raw) => {
    // A progress bar writes over itself, and only its last state is left to be seen.
    const last = stripVTControlCharacters(raw).replace(/\r$/, '').split('\r').at(-1) ?? '';
    return printable((secrets.length > 0 ? hide(last) : last).replaceAll('\t', '    '));
  };
}
