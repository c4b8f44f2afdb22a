// Holds this build to what a release offered. Anything can be added, but nothing on the recorded list can go.
import { readFileSync } from 'node:fs';
import t from 'tap';
import { collectContract } from './collect.js';

const RELEASE = '6e009da';
const recorded = JSON.parse(readFileSync(new URL(`${RELEASE}.json`, import.meta.url), 'utf8'));
const { contract, failures } = await collectContract(t);

t.test(`the command lines that worked in ${RELEASE} still work`, async (t) => {
  t.same(failures, []);
});

for (const [kind, entries] of Object.entries(recorded)) {
  t.test(`${kind}: all that ${RELEASE} had is still there`, async (t) => {
    const present = new Set(contract[kind]);
    const gone = entries.filter((entry) => !present.has(entry));
    for (const entry of gone) t.fail(`gone: ${entry}`, { diagnostic: false });
    if (gone.length === 0) t.pass(`${entries.length} entries`);
  });
}
