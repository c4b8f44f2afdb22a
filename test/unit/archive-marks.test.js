import { Readable } from 'node:stream';
import t from 'tap';
import { startsLikeArchive } from '#src/deploy/pipeline/archive.js';

const starts = (hex) => startsLikeArchive(Readable.from([Buffer.from(hex, 'hex')]));

t.test("whatever a publish would unpack is noticed on the input of a deploy that has no '-'", async (t) => {
  const tar = '00'.repeat(257) + Buffer.from('ustar').toString('hex');
  for (const hex of ['1f8b08', '504b0304', '504b0506', '504b0708504b0304', tar])
    t.ok(await starts(hex), hex.slice(0, 16));
  t.notOk(await starts(Buffer.from('PKG=1').toString('hex')));
  t.notOk(await startsLikeArchive(Readable.from([])));
});
