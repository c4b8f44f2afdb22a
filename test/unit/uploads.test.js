import { generateKeyPairSync } from 'node:crypto';
import fc from 'fast-check';
import t from 'tap';
import { createCommandTable } from '#src/commands/command-table.js';
import { readConfig } from '#src/config/config.js';
import { parseUploadPath } from '#src/deploy/pipeline/archive.js';
import { findCredential, scanForCredentials } from '#src/deploy/pipeline/secret-scanner.js';
import { parseFileList } from '#src/deploy/publish/file-list.js';
import { parseNamedArguments } from '#src/interfaces/api/arguments.js';
import { createPaginator } from '#src/interfaces/api/pagination.js';
import { BerthError } from '#src/lib/errors.js';
import { madeOf, property } from '../support/property.js';

const { limits } = readConfig({});
/** Made up here, so that no scanner finds anything in this file. */
const noise = (length) => 'q7Zk2Wm9Xb4Nc8Vd1Lf5Hg3Jp6Rs0TtY'.repeat(9).slice(0, length);
const pem = (type, options, encoding) =>
  generateKeyPairSync(type, options).privateKey.export({ format: 'pem', ...encoding });
const RSA = pem('rsa', { modulusLength: 2048 }, { type: 'pkcs1' });
const AWS_ID = `AKIA${noise(16).toUpperCase()}`;

function refusedClearly(read) {
  try {
    return read();
  } catch (error) {
    return error instanceof BerthError && !!error.fix;
  }
}

t.test('credentials are found in the forms that they are left in', async (t) => {
  const prefixes = {
    ghp_: 36,
    github_pat_: 82,
    'glpat-': 20,
    npm_: 36,
    'xoxb-1234567890-': 36,
    sk_live_: 24,
    'sk-ant-api03-': 95,
    'sk-proj-': 120,
    berth_: 43,
  };
  const found = [
    ...Object.entries(prefixes).map(([prefix, length]) => `key: "${prefix}${noise(length)}"`),
    ...[
      AWS_ID,
      `AWS_SECRET_ACCESS_KEY=${noise(40)}`,
      RSA,
      RSA.replaceAll('\n', '\r\n'),
      JSON.stringify({ private_key: RSA }),
    ],
    RSA.replace(/^/gm, '    '),
    pem('ec', { namedCurve: 'P-256' }, { type: 'sec1', cipher: 'aes-128-cbc', passphrase: 'word' }),
  ];
  for (const text of found) t.match(findCredential(Buffer.from(`one\n${text}`)), { line: 2 }, text.slice(0, 16));
});

t.test('documentation that only speaks of them passes', async (t) => {
  const passing = [
    '-----BEGIN RSA PRIVATE KEY-----\n... (private key in base64 encoding) ...\n-----END RSA PRIVATE KEY-----',
    `-----BEGIN PRIVATE KEY-----\n${'paste the lines of your own key here '.repeat(3)}\n-----END PRIVATE KEY-----`,
    RSA.replace(/\n.{64}\n.*\n(?=---)/s, `\n${noise(64)}\n...\n`),
    RSA.replaceAll('RSA PRIVATE', 'PUBLIC'),
    `ghp_${'x'.repeat(36)} sk-proj-YOUR_KEY_${noise(40)} sk_test_${noise(24)} pk_live_${noise(24)}`,
    `AKIA${'IOSFODNN7EXAMPLE'} https://bucket.test/a?X-Amz-Credential=${AWS_ID}%2F`,
    'class="task-proj-a-very-long-name-of-some-class-in-a-style-sheet"',
  ];
  for (const text of passing) t.equal(findCredential(Buffer.from(text)), undefined, text.slice(0, 40));
});

t.test('text that only starts like a key is read in one pass', async (t) => {
  const begin = '-----BEGIN PRIVATE KEY-----';
  for (const headers of [' a: '.repeat(60), '\na: b: c:  '.repeat(60)])
    t.equal(findCredential(Buffer.from(`${begin}${headers}${'A'.repeat(16_000)}`.repeat(10))), undefined);
});

property(
  t,
  'a large file gives the same line however it is cut up',
  fc.nat(4000),
  fc.integer({ min: 500, max: 70_000 }),
  async (lines, size) => {
    const bytes = Buffer.from(`${'// a line of it\n'.repeat(lines)}${RSA}\n`);
    const chunks = Array.from({ length: Math.ceil(bytes.length / size) }, (_, n) =>
      bytes.subarray(n * size, (n + 1) * size),
    );
    const [found, passed] = [[], []];
    for await (const chunk of scanForCredentials(chunks, (each) => found.push(each.line))) passed.push(chunk);
    return `${found}` === `${lines + 1}` && Buffer.concat(passed).equals(bytes);
  },
);

property(t, 'a path stays inside the site, or is refused', madeOf('a', '.', '..', '/', 'C:', '\\', '\0', ' '), (text) =>
  refusedClearly(() =>
    parseUploadPath(text, limits).every((name) => !['', '.', '..'].includes(name) && !/[/\0]/.test(name)),
  ),
);

const field = fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constantFrom('base64', 'aGk=', 'a'.repeat(64), '7d'));
const objectOf = (...keys) => fc.dictionary(fc.constantFrom(...keys), field, { maxKeys: 3 });

property(
  t,
  'any list of files is read, or refused with advice',
  fc.oneof(field, fc.array(objectOf('path', 'content', 'encoding', 'hash', 'delete'))),
  (given) => refusedClearly(() => parseFileList(given, 10).every(({ path }) => typeof path === 'string')),
);

const NAMES = [
  'name',
  'labels',
  'expires',
  'private',
  'scope',
  'cpus',
  'env',
  'allow-secrets',
  'constructor',
  '__proto__',
];
property(
  t,
  'any parameters are read, or refused with advice',
  fc.constantFrom(...createCommandTable({})),
  objectOf(...NAMES),
  (command, given) =>
    refusedClearly(
      () =>
        !JSON.stringify(parseNamedArguments(command, given, {}), (_, value) =>
          typeof value === 'bigint' ? 0 : value,
        ).includes('\\u0000'),
    ),
);

property(
  t,
  'pages together are the whole list',
  fc.uniqueArray(fc.string({ minLength: 1 })),
  fc.integer({ min: 1, max: 5 }),
  (keys, limit) => {
    const seen = [];
    for (let cursor = ''; cursor !== null; ) {
      const { items, nextCursor } = createPaginator({ limit, cursor }, String)(keys);
      seen.push(...items);
      cursor = nextCursor;
    }
    return JSON.stringify(seen) === JSON.stringify(keys.toSorted());
  },
);
