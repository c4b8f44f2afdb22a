import t from 'tap';
import { createClusterInstances } from '#src/machines/incus/instances.js';

/** Asks whether a migration is in progress, of a cluster whose `GET /1.0/operations` returns `operations`. */
function isMigrating(operations) {
  const api = { get: async (_, schema) => schema.parse(operations) };
  return createClusterInstances({ api, project: 'berth', outbound: false }).isMigrationInProgress();
}

t.test('a running evacuation or restore counts as a migration', async (t) => {
  t.equal(await isMigrating({ running: [{ description: 'Evacuating cluster member' }] }), true);
  t.equal(await isMigrating({ running: [{ description: 'Restoring cluster member' }] }), true);
});

t.test('other operations, and an evacuation that has finished, do not count', async (t) => {
  t.equal(await isMigrating({}), false);
  t.equal(await isMigrating({ running: [{ description: 'Executing command' }] }), false);
  t.equal(await isMigrating({ success: [{ description: 'Evacuating cluster member' }] }), false);
});
