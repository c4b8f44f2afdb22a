import { stripVTControlCharacters } from 'node:util';
import { printable } from '../../lib/text/strings.js';
import type { EnvVariables } from './env-var-names.js';

const SECRET_NAME = /KEY|SECRET|TOKEN|PASS|PRIVATE|CREDENTIAL|AUTH|DSN|SALT/i;
const PASSWORD_IN_URL = /:\/\/[^/:@\s]*:([^@\s/]{1,500})@/;
/** Shorter values are not redacted, because they would match ordinary words. */
const MIN_SECRET_LENGTH = 6;
/**
 * A secret is recognised by this many of its first characters, so that it is still redacted when a line holds only its
 * start.
 */
const PREFIX_LENGTH = 32;
/**
 * The most prefix lengths to try at one position in a line. The tenant controls both the secrets and the output, so
 * without a limit they could make redaction arbitrarily slow.
 */
const MAX_PREFIX_LENGTHS = 8;

/**
 * Returns a function that checks whether a secret starts at index `at` of a line. That function returns the index just
 * past the secret, or `at` itself if there is no secret.
 */
function createSecretFinder(secrets: string[]): (line: string, at: number) => number {
  const lengths = new Map<string, Set<number>>();
  const byPrefix = new Map<string, string>();
  for (const secret of secrets.toSorted((a, b) => b.length - a.length)) {
    const [start, prefix] = [secret.slice(0, MIN_SECRET_LENGTH), secret.slice(0, PREFIX_LENGTH)];
    const known = lengths.get(start) ?? new Set();
    lengths.set(start, known.size < MAX_PREFIX_LENGTHS ? known.add(prefix.length) : known);
    if (!byPrefix.has(prefix)) byPrefix.set(prefix, secret);
  }
  return (line, at) => {
    for (const length of lengths.get(line.slice(at, at + MIN_SECRET_LENGTH)) ?? []) {
      const secret = byPrefix.get(line.slice(at, at + length));
      if (secret === undefined) continue;
      let end = at;
      while (end < line.length && line[end] === secret[end - at]) end++;
      // A partial match may be another secret with the same prefix, so redact the rest of the word too.
      if (end - at < secret.length) while (end < line.length && line[end] !== ' ') end++;
      return end;
    }
    return at;
  };
}

/**
 * Returns a function that turns a line of a tenant program's output into plain text, and redacts the values of
 * environment variables that look secret.
 */
export function createLineSanitizer(variables: EnvVariables): (line: string) => string {
  const secrets = Object.entries(variables)
    .flatMap(([name, value]) => [
      ...(SECRET_NAME.test(name) ? value.split(/\r?\n/) : []),
      PASSWORD_IN_URL.exec(value)?.[1] ?? '',
    ])
    .filter((secret) => secret.length >= MIN_SECRET_LENGTH);
  const endOfSecret = createSecretFinder(secrets);

  function redact(line: string): string {
    let [shown, from] = ['', 0];
    for (let at = 0; at + MIN_SECRET_LENGTH <= line.length; ) {
      const end = endOfSecret(line, at);
      if (end > at) [shown, from] = [`${shown}${line.slice(from, at)}[hidden]`, end];
      at = Math.max(end, at + 1);
    }
    return shown + line.slice(from);
  }

  return (raw) => {
    // A progress bar overwrites itself with carriage returns. Keep only its final state.
    const last = stripVTControlCharacters(raw).replace(/\r$/, '').split('\r').at(-1) ?? '';
    return printable((secrets.length > 0 ? redact(last) : last).replaceAll('\t', '    '));
  };
}
