// What Berth writes for itself, or reads of git's, must come back as it went in.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { deflateSync } from 'node:zlib';
import fc from 'fast-check';
import t from 'tap';
import { readConfig } from '#src/config/config.js';
import { packBackup, unpackBackup } from '#src/ops/backup/archive-format.js';
import { createManifests } from '#src/storage/blobs/manifest.js';
import { createGit } from '#src/storage/git/git.js';
import { listFiles } from '#src/storage/git/list-files.js';
import { readLooseObject } from '#src/storage/git/loose-objects.js';
import { madeOf, property } from '../support/property.js';
import { scratch } from '../support/run.js';

const { limits } = readConfig({});
const OID = 'a'.repeat(40);
const bytes = fc.uint8Array({ maxLength: 1500, size: 'max' }).map(Buffer.from);
const awkward = madeOf('a', ',', '\n', '\t', ' ', '"', '\\', ']', '}', 'é');

async function throughManifest(entries) {
  const blobs = [];
  await createManifests({}).save(new Map(entries), { put: async (content) => `${blobs.push(content)}` });
  const [json] = blobs;
  assert.deepEqual(JSON.parse(json), { version: 1, entries });
  assert.deepEqual([...(await createManifests({ blobs: { read: async () => json } }).folder('hash'))], entries);
  return json;
}
const link = (name) => [name, { type: 'link', source: OID, target: name }];

property(
  t,
  "a folder's manifest is JSON, and reads back whatever its names",
  fc.uniqueArray(awkward),
  async (names) => {
    await throughManifest(names.map(link));
  },
);

t.test("a large folder's manifest has a line for each thousand entries", async (t) => {
  for (const [length, lines] of [
    [1000, 1],
    [1001, 2],
    [3000, 3],
  ]) {
    const json = await throughManifest(Array.from({ length }, (_, at) => link(`${at},\n`)));
    t.equal(`${json}`.split('\n').length, lines);
  }
});

const members = fc.array(bytes, { maxLength: 4 }).map((all) => all.map((content, at) => [`m/${at}`, content]));
const packed = (given) => buffer(packBackup(given.map(([name, content]) => ({ name, chunks: [content] }))));
async function unpacked(tar) {
  const found = [];
  for await (const { name, chunks } of unpackBackup(Readable.from([tar]), limits))
    found.push([name, await buffer(chunks)]);
  return found;
}

property(t, 'a backup with a changed byte is refused, or gives what went in', members, fc.nat(), async (given, at) => {
  const tar = await packed(given);
  assert.deepEqual(await unpacked(tar), given);
  tar[at % tar.length] ^= 1;
  await unpacked(tar).then(
    (found) => assert.deepEqual(found, given),
    (error) => assert.equal(error.code, 'bad_backup'),
  );
});

const repository = scratch();
mkdirSync(join(repository, 'objects/aa'), { recursive: true });
property(
  t,
  'a loose object is read only if it is as long as it says',
  bytes,
  fc.integer({ min: -1, max: 1 }),
  async (content, off) => {
    const whole = Buffer.concat([Buffer.from(`blob ${content.length + off}\0`), content]);
    writeFileSync(join(repository, 'objects/aa', OID.slice(2)), deflateSync(whole));
    assert.deepEqual(await readLooseObject(repository, OID), off ? undefined : { oid: OID, type: 'blob', content });
  },
);

t.test("git's listing of a tree keeps every name whole", async (t) => {
  const cwd = scratch();
  const git = (args, input) => `${spawnSync('git', args, { cwd, input }).stdout}`.trim();
  git(['init', '--bare']);
  const oid = git(['hash-object', '-w', '--stdin'], 'four');
  const names = [...new Set(fc.sample(awkward, { seed: 1, numRuns: 300 }))].filter(Boolean);
  const tree = git(['mktree', '-z'], names.map((name) => `100644 blob ${oid}\t${name}\0`).join(''));
  const listed = await listFiles(await createGit(), cwd, tree);
  t.strictSame(listed.map(({ path, size }) => `${size} ${path}`).sort(), names.map((name) => `4 ${name}`).sort());
});
