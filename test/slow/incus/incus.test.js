import '../../support/namespaces.js';
import t from 'tap';
import { startLxd } from '../../support/lxd.js';
import { HOST, startWorld } from '../../support/world.js';
import { oneServer } from './one-server.js';
import { twoServers } from './two-servers.js';

// The parts share one LXD, so that it imports the base image once.
const world = await startWorld(t);
const lxd = await startLxd(t, HOST);

t.test('one server, over the Unix socket', (t) => oneServer(t, { lxd, world }));
t.test('two servers, with a client certificate', (t) => twoServers(t, { lxd, world }));
