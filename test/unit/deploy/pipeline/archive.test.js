import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import fc from 'fast-check';
import t from 'tap';
import { Header } from 'tar';
import { readConfig } from '#src/config/config.js';
import { parseUploadPath, readTar, startsLikeArchive } from '#src/deploy/pipeline/archive.js';
import { BerthError } from '#src/lib/errors.js';
import { madeOf, property } from '../../../support/property.js';
import { splitIntoChunks } from '../../chunks.js';
import { passesOrSuggestsFix } from '../../outcomes.js';

const { limits } = readConfig({});

t.test('gzip, zip and tar input is recognized by its first bytes', async (t) => {
  const isArchive = (hex) => startsLikeArchive(Readable.from([Buffer.from(hex, 'hex')]));
  const tar = '00'.repeat(257) + Buffer.from('ustar').toString('hex');
  for (const hex of ['1f8b08', '504b0304', '504b0506', '504b0708504b0304', tar])
    t.ok(await isArchive(hex), hex.slice(0, 16));
  t.notOk(await isArchive(Buffer.from('PKG=1').toString('hex')));
  t.notOk(await startsLikeArchive(Readable.from([])));
});

property(
  t,
  'an uploaded path stays inside the site, or is rejected with a suggested fix',
  madeOf('a', '.', '..', '/', 'C:', '\\', '\0', ' '),
  (text) =>
    passesOrSuggestsFix(() =>
      parseUploadPath(text, limits).every((name) => !['', '.', '..'].includes(name) && !/[/\0]/.test(name)),
    ),
);

property(
  t,
  'a tar is read completely with any chunk size, and rejected if it is truncated',
  fc.array(fc.nat(1500), { minLength: 1, maxLength: 4 }),
  fc.integer({ min: 1, max: 2000 }),
  fc.option(fc.nat(), { freq: 2 }),
  async (sizes, chunkSize, truncateAt) => {
    const blocks = sizes.flatMap((size, index) => {
      const header = new Header({ path: `f${index}`, type: 'File', mode: 0o644, size });
      header.encode();
      return [header.block, Buffer.alloc(size, 'x'), Buffer.alloc(-size & 511)];
    });
    const tar = Buffer.concat([...blocks, Buffer.alloc(1024)]);
    const sent = truncateAt === null ? tar : tar.subarray(0, truncateAt % tar.length);
    async function* chunks() {
      yield* splitIntoChunks(sent, chunkSize);
    }
    async function readSizes() {
      const lengths = [];
      for await (const item of readTar(chunks(), limits)) {
        lengths.push(0);
        for await (const chunk of item.chunks) lengths[lengths.length - 1] += chunk.length;
      }
      return lengths;
    }
    if (truncateAt === null) assert.deepEqual(await readSizes(), sizes);
    else await assert.rejects(readSizes(), BerthError);
  },
);
