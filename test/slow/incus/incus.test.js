import '../../support/namespaces.js';
import t from 'tap';
import { startLxd } from '../../support/lxd.js';
import { HOST, startWorld } from '../../support/world.js';
import { oneServerSteps } from './one-server.js';
import { twoServerSteps } from './two-servers.js';

// This is one sequence: each step starts from the state that the one before left, so no step can run alone or out of
// order. Both parts share one LXD, so that it imports the base image only once.
t.test('machines on an LXD cluster, with one Berth server and then with two', async (t) => {
  const world = await startWorld(t);
  const lxd = await startLxd(t, HOST);

  await t.test('one server, over the Unix socket', (t) => oneServerSteps(t, { lxd, world }));
  await t.test('two servers, with a client certificate', (t) => twoServerSteps(t, { lxd, world }));
});
