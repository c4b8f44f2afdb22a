import assert from 'node:assert/strict';
import { generateKeyPairSync } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import t from 'tap';
import { findCredential, scanForCredentials } from '#src/deploy/pipeline/secret-scanner.js';
import { property } from '../../../support/property.js';
import { splitIntoChunks } from '../../chunks.js';

/** Returns random-looking characters. Credentials are built at run time, so that scanners find none in this file. */
const noise = (length) => 'q7Zk2Wm9Xb4Nc8Vd1Lf5Hg3Jp6Rs0TtY'.repeat(9).slice(0, length);
const privateKeyPem = (type, options, encoding) =>
  generateKeyPairSync(type, options).privateKey.export({ format: 'pem', ...encoding });
const RSA = privateKeyPem('rsa', { modulusLength: 2048 }, { type: 'pkcs1' });
const AWS_ID = `AKIA${noise(16).toUpperCase()}`;

t.test('API tokens and private keys are found in their common forms', async (t) => {
  const lengthAfterPrefix = {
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
  const credentials = [
    ...Object.entries(lengthAfterPrefix).map(([prefix, length]) => `key: "${prefix}${noise(length)}"`),
    ...[
      AWS_ID,
      `AWS_SECRET_ACCESS_KEY=${noise(40)}`,
      RSA,
      RSA.replaceAll('\n', '\r\n'),
      JSON.stringify({ private_key: RSA }),
    ],
    RSA.replace(/^/gm, '    '),
    privateKeyPem('ec', { namedCurve: 'P-256' }, { type: 'sec1', cipher: 'aes-128-cbc', passphrase: 'word' }),
  ];
  for (const text of credentials) t.equal(findCredential(Buffer.from(`one\n${text}`))?.line, 2, text.slice(0, 16));
});

t.test('placeholders and examples from documentation are not reported', async (t) => {
  const harmless = [
    '-----BEGIN RSA PRIVATE KEY-----\n... (private key in base64 encoding) ...\n-----END RSA PRIVATE KEY-----',
    `-----BEGIN PRIVATE KEY-----\n${'paste the lines of your own key here '.repeat(3)}\n-----END PRIVATE KEY-----`,
    RSA.replace(/\n.{64}\n.*\n(?=---)/s, `\n${noise(64)}\n...\n`),
    RSA.replaceAll('RSA PRIVATE', 'PUBLIC'),
    `ghp_${'x'.repeat(36)} sk-proj-YOUR_KEY_${noise(40)} sk_test_${noise(24)} pk_live_${noise(24)}`,
    `AKIA${'IOSFODNN7EXAMPLE'} https://bucket.test/a?X-Amz-Credential=${AWS_ID}%2F`,
    'class="task-proj-a-very-long-name-of-some-class-in-a-style-sheet"',
  ];
  for (const text of harmless) t.equal(findCredential(Buffer.from(text)), undefined, text.slice(0, 40));
});

// This is not timed. The input is so repetitive that a backtracking search would never finish.
t.test('text that only starts like a key is scanned in linear time', async (t) => {
  const begin = '-----BEGIN PRIVATE KEY-----';
  for (const headers of [' a: '.repeat(60), '\na: b: c:  '.repeat(60)])
    t.equal(findCredential(Buffer.from(`${begin}${headers}${'A'.repeat(16_000)}`.repeat(10))), undefined);
});

property(
  t,
  'a streamed file passes through unchanged and reports the same line, with any chunk size',
  fc.nat(4000),
  fc.integer({ min: 500, max: 70_000 }),
  async (linesBefore, size) => {
    const bytes = Buffer.from(`${'// a line of it\n'.repeat(linesBefore)}${RSA}\n`);
    const reportedLines = [];
    const output = await buffer(
      scanForCredentials(splitIntoChunks(bytes, size), ({ line }) => reportedLines.push(line)),
    );
    assert.deepEqual(reportedLines, [linesBefore + 1]);
    assert.ok(output.equals(bytes));
  },
);
