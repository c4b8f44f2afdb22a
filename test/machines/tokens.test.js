import t from 'tap';
import { inside, startMachineServer } from '../support/machines.js';
import { must, until } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

const server = await startMachineServer(t, { BERTH_RUNTIME: 'sandbox' });
const admin = await createAdmin(server);
const [alice, bob] = [await createUser(server, 'alice'), await createUser(server, 'bob')];
t.test(
  'a token is listed without its secret, and stops working on expiry, key removal or an account lock',
  async (t) => {
    await must(alice.ssh('new work'));
    const laptop = await createUser(server, 'git');
    await must(laptop.join((await alice.json('key add --label laptop')).code));
    // Nothing listens in the machine, so a valid token gets 502. Any other token gets 404.
    const statusWith = async ({ token }) =>
      (await server.get('work', '/', { headers: { authorization: `Bearer ${token}` } })).status;
    const [laptopToken, ownToken, shortLivedToken] = [
      await laptop.json('token create'),
      await alice.json('token create'),
      await alice.json('token create --expires 1s'),
    ];
    t.same([await statusWith(laptopToken), await statusWith(ownToken)], [502, 502]);
    t.notMatch(
      JSON.stringify([await alice.json('token ls'), await server.sql('table tokens'), await alice.json('audit')]),
      ownToken.token,
    );
    await until(async () => (await statusWith(shortLivedToken)) === 404);
    await must(alice.ssh('key rm laptop --yes'));
    t.same([await statusWith(laptopToken), await statusWith(ownToken)], [404, 502]);
    await must(admin.ssh('admin lock alice'));
    t.equal(await statusWith(ownToken), 404);
    t.match(await inside(alice, 'work').run('true'), { status: 1, stderr: /is locked/ });
    t.match(await bob.ssh('token create --scope admin'), { status: 2, stderr: /read,deploy,machines,llm/ });
    t.same(server.errors(), []);
  },
);
