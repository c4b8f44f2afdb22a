import assert from 'node:assert/strict';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { deflateSync } from 'node:zlib';
import fc from 'fast-check';
import t from 'tap';
import { moveRef, readLooseObject } from '#src/storage/git/loose-objects.js';
import { initRepository } from '#src/storage/git/repositories.js';
import { property } from '../../../support/property.js';
import { scratch } from '../../../support/run.js';
import { fileContent } from '../../generators.js';

const OID = 'a'.repeat(40);
const repository = scratch();
mkdirSync(join(repository, 'objects/aa'), { recursive: true });

property(
  t,
  'a loose object is read only if its size matches its header',
  fileContent,
  fc.integer({ min: -1, max: 1 }),
  async (content, sizeError) => {
    const object = Buffer.concat([Buffer.from(`blob ${content.length + sizeError}\0`), content]);
    writeFileSync(join(repository, 'objects/aa', OID.slice(2)), deflateSync(object));
    assert.deepEqual(
      await readLooseObject(repository, OID),
      sizeError ? undefined : { oid: OID, type: 'blob', content },
    );
  },
);

t.test('a ref is never written outside its repository', async (t) => {
  const folder = scratch();
  await initRepository(join(folder, 'own'));
  await t.rejects(
    moveRef(join(folder, 'own'), 'refs/heads/../../../stray', OID, async () => true),
    /not the name of a ref/,
  );
  t.strictSame(readdirSync(folder), ['own']);
});
