import assert from 'node:assert/strict';
import { createHash, createPrivateKey, createPublicKey, sign } from 'node:crypto';
import fc from 'fast-check';
import { quote } from 'shlex';
import stringWidth from 'string-width';
import t from 'tap';
import { Header } from 'tar';
import { createCommandTable } from '#src/commands/command-table.js';
import { parseCommand, splitLine } from '#src/commands/framework/parse.js';
import { formatTable } from '#src/commands/framework/text-layout.js';
import { readConfig } from '#src/config/config.js';
import { parsePublicKey } from '#src/core/accounts/public-key.js';
import { checkName, isValidName } from '#src/core/apps/names.js';
import { readTar } from '#src/deploy/pipeline/archive.js';
import { BerthError, UsageError } from '#src/lib/errors.js';
import { printableJson } from '#src/lib/text/strings.js';
import { formatDuration, parseBytes, parseDuration } from '#src/lib/text/units.js';
import { parseTree } from '#src/storage/git/object-reader.js';
import { madeOf, property } from '../support/property.js';

const commands = createCommandTable({});
const anyText = fc.string({ unit: 'binary' });
const bytes = (length) => fc.uint8Array({ minLength: length, maxLength: length }).map((array) => Buffer.from(array));

property(
  t,
  'quoted words come back as they were',
  fc.array(anyText.filter((word) => word && !word.includes('\0'))),
  (words) => {
    assert.deepEqual(splitLine(words.map(quote).join(' '), 1e6), words);
  },
);

property(
  t,
  'a command line is understood, or is a usage error with a next step',
  madeOf(
    'logs ',
    'key ',
    'add ',
    'set ',
    'help ',
    'x ',
    '--',
    '-',
    'n',
    'f',
    'json ',
    'help',
    '=',
    '"',
    ' ',
    '9',
    'constructor',
  ),
  (line) => {
    try {
      return commands.includes(parseCommand(commands, line, 1000).command);
    } catch (error) {
      return error instanceof UsageError && error.lines('').length === 2;
    }
  },
);

property(
  t,
  'the name suggested for a bad one is good',
  anyText.filter((name) => !isValidName(name)),
  (name) => {
    assert.throws(
      () => checkName(name),
      (error) => isValidName(/^Try '(.*)'\.$/.exec(error.fix)[1]),
    );
  },
);

property(t, 'JSON output has no control characters, and parses to the same value', anyText, (text) => {
  assert.doesNotMatch(printableJson(text), /\p{Cc}/u);
  assert.equal(JSON.parse(printableJson(text)), text);
});

property(
  t,
  'a table fits its terminal',
  fc.array(fc.string({ unit: 'grapheme', maxLength: 60 })),
  fc.integer({ min: 5, max: 90 }),
  (rows, columns) => {
    const shape = [
      { title: 'N', value: (row) => row.length },
      ...[1, 2].map(() => ({ title: 'TEXT', value: (row) => `x${row}x`, optional: true })),
    ];
    return formatTable(rows, shape, { columns }).every((line) => stringWidth(line) <= columns);
  },
);

property(t, 'sizes and times are read back', fc.integer({ min: 1, max: 9e6 }), (number) => {
  assert.deepEqual(
    [parseBytes(`${number}KB`), parseBytes(`${number} MiB`), parseDuration(formatDuration(number))],
    [number * 1e3, number * 2 ** 20, number],
  );
});

property(
  t,
  'git trees are read back',
  fc.array(fc.tuple(madeOf('a', ' ', 'é', '\n').filter(Boolean), bytes(20))),
  async (items) => {
    const tree = Buffer.concat(items.flatMap(([name, oid]) => [Buffer.from(`100644 ${name}\0`), oid]));
    assert.deepEqual(
      await parseTree(tree),
      items.map(([name, oid]) => ({ kind: 'file', executable: false, name, oid: oid.toString('hex') })),
    );
  },
);

property(
  t,
  'every ed25519 key, also one that starts with a zero byte, has its fingerprint and verifies',
  fc.nat(),
  fc.boolean(),
  (seed, zero) => {
    let [privateKey, raw] = [];
    for (let step = 0; !raw || (zero && seed % 20 === 0 && raw[0] !== 0); step++) {
      const secret = createHash('sha256').update(`${seed} ${step}`).digest('hex');
      privateKey = createPrivateKey({
        key: Buffer.from(`302e020100300506032b657004220420${secret}`, 'hex'),
        format: 'der',
        type: 'pkcs8',
      });
      raw = createPublicKey(privateKey).export({ type: 'spki', format: 'der' }).subarray(-32);
    }
    const blob = Buffer.concat([Buffer.from('\0\0\0\x0bssh-ed25519\0\0\0\x20'), raw]);
    const key = parsePublicKey(`ssh-ed25519 ${blob.toString('base64')}`);
    assert.equal(`${key.fingerprint}=`, `SHA256:${createHash('sha256').update(blob).digest('base64')}`);
    assert.deepEqual(
      [blob, raw].map((data) => key.verify(data, sign(null, blob, privateKey))),
      [true, false],
    );
  },
);

property(
  t,
  'an archive is read whole in any chunks, and refused if it is cut short',
  fc.array(fc.nat(1500), { minLength: 1, maxLength: 4 }),
  fc.integer({ min: 1, max: 2000 }),
  fc.option(fc.nat(), { freq: 2 }),
  async (sizes, chunkSize, cut) => {
    const blocks = sizes.flatMap((size, index) => {
      const header = new Header({ path: `f${index}`, type: 'File', mode: 0o644, size });
      header.encode();
      return [header.block, Buffer.alloc(size, 'x'), Buffer.alloc(-size & 511)];
    });
    const whole = Buffer.concat([...blocks, Buffer.alloc(1024)]);
    const sent = cut === null ? whole : whole.subarray(0, cut % whole.length);
    async function* chunks() {
      for (let at = 0; at < sent.length; at += chunkSize) yield sent.subarray(at, at + chunkSize);
    }
    async function read() {
      const lengths = [];
      for await (const item of readTar(chunks(), readConfig({}).limits)) {
        lengths.push(0);
        for await (const chunk of item.chunks) lengths[lengths.length - 1] += chunk.length;
      }
      return lengths;
    }
    if (cut === null) assert.deepEqual(await read(), sizes);
    else await assert.rejects(read(), BerthError);
  },
);
