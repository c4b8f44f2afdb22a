import { stripVTControlCharacters } from 'node:util';
import { printable } from '../lib/text.js';
import type { Variables } from '../machines/environment.js';

const SECRET_NAME = /KEY|SECRET|TOKEN|PASS|PRIVATE|CREDENTIAL|AUTH|DSN|SALT/i;
const PASSWORD_IN_URL = /:\/\/[^/:@\s]*:([^@\s]+)@/;
/** Anything shorter would be found in ordinary words. */
const SHORTEST_HIDDEN = 6;

/** Makes a line that a tenant's program printed into plain text, without the values of variables that look secret. */
export function lineCleaner(variables: Variables): (line: string) => string {
  const secrets = Object.entries(variables)
    .flatMap(([name, value]) => [
      ...(SECRET_NAME.test(name) ? value.split(/\r?\n/) : []),
      PASSWORD_IN_URL.exec(value)?.[1] ?? '',
    ])
    .filter((secret) => secret.length >= SHORTEST_HIDDEN)
    .sort((a, b) => b.length - a.length);
  return (raw) => {
    // A progress bar writes over itself, and only its last state is left to be seen.
    const shown = stripVTControlCharacters(raw).replace(/\r$/, '').split('\r').at(-1) ?? '';
    const hidden = secrets.reduce((line, secret) => line.replaceAll(secret, '[hidden]'), shown);
    return printable(hidden.replaceAll('\t', '    '));
  };
}
