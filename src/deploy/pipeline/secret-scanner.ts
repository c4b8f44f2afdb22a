import { BerthError } from '../../lib/errors.js';
import { decodeText, quoted } from '../../lib/text/strings.js';

/**
 * How many characters of already scanned text are scanned again with the next chunk of a large file. This exceeds the
 * longest possible match, so a credential that is split between chunks is still found.
 */
const OVERLAP = 20_000;
const MAX_REPORTED = 10;

/**
 * These patterns match only unmistakable credentials: a key with its whole body, or a token with its issuer's prefix.
 * Keys meant for browsers, such as Google's and Stripe's publishable keys, are left out.
 *
 * No pattern may be able to match the same text in several ways, or a small crafted file could make it backtrack for
 * hours.
 */
const CREDENTIAL_PATTERNS: [what: string, pattern: RegExp][] = [
  [
    'a private key',
    /-----BEGIN [A-Z0-9 ]{0,20}PRIVATE KEY(?: BLOCK)?-----(?:\r?\n[ \t]{0,16}[\w-]{1,20}: [^\n]{1,99}(?=\n)){0,4}(?<body>[A-Za-z0-9+/=\s\\]{60,16000})-----END/g,
  ],
  ['a private key', /Private-Lines: \d{1,3}\r?\n(?<body>[A-Za-z0-9+/=]{40,64})/g],
  ['an AWS access key', /\bAKIA(?<!Credential=AKIA|AWSAccessKeyId=AKIA)(?<body>[A-Z0-9]{16})\b/g],
  ['an AWS secret key', /aws_secret_access_key["' ]{0,9}[=:]["' ]{0,9}(?<body>[A-Za-z0-9+/]{40})(?![\w+/])/gi],
  ['a GitHub token', /\b(?:gh[pousr]_|github_pat_)(?<body>\w{36,255})/g],
  ['a GitLab token', /\bglpat-(?<body>[\w-]{20,80})/g],
  ['an npm token', /\bnpm_(?<body>[A-Za-z0-9]{36})\b/g],
  ['a Slack token', /\bxox[bpars]-\d{8,14}-(?<body>[\w-]{20,200})/g],
  ['a Stripe key', /\b[sr]k_live_(?<body>[A-Za-z0-9]{24,200})/g],
  ['a SendGrid key', /\bSG\.(?<body>[\w-]{22}\.[\w-]{43})/g],
  ['an Anthropic key', /\bsk-ant-[a-z]{3,5}\d\d-(?<body>[\w-]{40,200})/g],
  ['an OpenAI key', /\bsk-(?:(?:proj|svcacct|admin)-(?=[\w-]{40})|(?=\w{20}T3BlbkFJ))(?<body>[\w-]{40,250})/g],
  ['a Berth token', /\bberth_(?<body>(?=[\w-]{0,42}[A-Z])[\w-]{43})(?![\w-])/g],
];
const PLACEHOLDER = /example|your[_-]|placeholder|redacted|x{8}/i;

export interface CredentialMatch {
  what: string;
  line: number;
}

function looksReal(body: string, isKey: boolean): boolean {
  // Require a long run of base64, so that prose or a placeholder between the BEGIN and END lines does not count as a
  // key.
  if (isKey) return /(?<![A-Za-z0-9+/])[A-Za-z0-9+/]{40}/.test(body) && new Set(body).size > 16;
  return new Set(body).size >= 8 && !PLACEHOLDER.test(body);
}

function countNewlines(text: string, end: number): number {
  let lines = 0;
  for (let at = text.indexOf('\n'); at >= 0 && at < end; at = text.indexOf('\n', at + 1)) lines++;
  return lines;
}

function search(text: string): CredentialMatch | undefined {
  for (const [what, pattern] of CREDENTIAL_PATTERNS) {
    for (const { index, groups } of text.matchAll(pattern))
      if (looksReal(groups?.body ?? '', what === 'a private key'))
        return { what, line: countNewlines(text, index) + 1 };
  }
  return undefined;
}

/** Returns the first credential in a file. Binary files are not scanned. */
export function findCredential(content: Buffer): CredentialMatch | undefined {
  const isUtf16 = /^(fffe|feff|..00..00|00..00..)/.test(content.toString('hex', 0, 4));
  if (isUtf16) return search(decodeText(content));
  return content.includes(0) ? undefined : search(content.toString('latin1'));
}

/** Scans a large file as it streams. Passes the chunks through, and calls `onFound` for the first credential. */
export async function* scanForCredentials(
  chunks: AsyncIterable<Buffer>,
  onFound: (found: CredentialMatch) => void,
): AsyncGenerator<Buffer> {
  let [window, linesBefore, scanning] = ['', 0, true];
  for await (const chunk of chunks) {
    scanning &&= !chunk.includes(0);
    if (scanning) {
      const dropped = Math.max(0, window.length - OVERLAP);
      linesBefore += countNewlines(window, dropped);
      window = window.slice(dropped) + chunk.toString('latin1');
      const found = search(window);
      if (found) onFound({ ...found, line: linesBefore + found.line });
      scanning = !found;
    }
    yield chunk;
  }
}

/** Builds the error that refuses a deploy with credentials in it. It gives their locations, never their values. */
export function credentialsFoundError(found: (CredentialMatch & { path: string })[], name: string): BerthError {
  const shown = found.slice(0, MAX_REPORTED);
  const lines = shown.map(({ path, line, what }) => `${quoted(path)}, line ${line}, has ${what}`);
  return new BerthError({
    code: 'credential',
    message: `${lines[0]}, so nothing was published.`,
    details: [
      ...lines.slice(1).map((line) => `${line}.`),
      ...(found.length > MAX_REPORTED ? [`So do ${found.length - MAX_REPORTED} more files.`] : []),
      `If that is in a commit, it stays in the history, for all who can clone ${name}.`,
    ],
    data: { credentials: shown },
    fix: 'Take it out, and replace it with a new one. If it is meant for everyone to see',
    command: `deploy ${name} --allow-secrets`,
  });
}
