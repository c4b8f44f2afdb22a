// Records what a release offers, for test/compatibility/contract.test.js to hold later builds to.
// Usage: node scripts/record-contract.js FILE [FOLDER], where FOLDER is a built copy of the release, by default this one.
import { writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { collectContract } from '../test/compatibility/collect.js';

const [file, folder] = process.argv.slice(2);
if (!file) {
  console.error('Usage: node scripts/record-contract.js FILE [FOLDER]');
  process.exit(2);
}

const teardowns = [];
try {
  const owner = { teardown: (stop) => teardowns.unshift(stop) };
  const { contract, failures } = await collectContract(owner, folder && resolve(folder));
  if (failures.length > 0) throw new Error(`Nothing was recorded, because these failed:\n${failures.join('\n')}`);
  writeFileSync(file, `${JSON.stringify(contract, undefined, 2)}\n`);
  for (const [kind, entries] of Object.entries(contract)) console.log(`${kind}: ${entries.length}`);
} finally {
  for (const stop of teardowns) await stop();
}
