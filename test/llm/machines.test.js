import assert from 'node:assert/strict';
import t from 'tap';
import { builtBy, json, said, webApp } from '../support/apps.js';
import { BODIES, startLlmServer, USUAL_COST } from '../support/llm.js';
import { inside, startMachineServer } from '../support/machines.js';
import { must, until } from '../support/run.js';
import { createUser } from '../support/user.js';
import { VENDOR_KEY } from '../support/vendor.js';

const { vendor, server, admin, customer } = await startLlmServer(t, { BERTH_RUNTIME: 'sandbox' }, startMachineServer);

const curl = (more) => `curl -sSN $OPENAI_BASE_URL/chat/completions -d '${json({ ...BODIES.chat, ...more })}'`;

/** Makes a call from inside a machine, and returns its ledger entry. */
const billedCall = async (user, name) => {
  assert.match(await inside(user, name).sh(curl()), /Hello/);
  return user.lastCall();
};

/** Scripts the provider, until the test ends, to have the agent write a file and then say so. */
function scriptAgent(t) {
  t.teardown(() => {
    vendor.script = () => ({});
  });
  vendor.script = ({ messages }) =>
    JSON.stringify(messages).match(/tool_result|"role":"tool"/)
      ? { words: ['Written.'] }
      : { tool: { name: 'write', input: { path: 'made.txt', content: 'by the agent' } } };
}

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test('pi needs no set-up to finish a turn with a tool call, on a small balance', async (t) => {
  scriptAgent(t);
  const user = await customer('5');
  await must(user.ssh('new dev'));
  const dev = inside(user, 'dev');
  const firstRequest = vendor.requests.length;
  t.match(await dev.sh('pi -p "Write a file"'), 'Written.');
  t.equal(await dev.sh('cat made.txt'), 'by the agent');
  const call = {
    fingerprint: user.key.fingerprint,
    machine: 'dev',
    model: 'claude-test',
    cost: USUAL_COST,
    estimated: false,
  };
  t.has(await user.usage(), { balance: '4.9979', calls: { length: 2, 0: call, 1: call } });
  t.match(
    JSON.stringify(vendor.requests[firstRequest].body.system),
    `https://dev.localhost:${server.ports.https} leads to port 8080`,
  );
  t.notMatch(await dev.sh('env; cat ~/.pi/agent/*.json'), VENDOR_KEY);

  t.teardown(async () => {
    await must(admin.ssh('admin price set gpt-test --provider openai --input 3 --output 15'));
    await must(admin.ssh('admin price set claude-test --provider anthropic --input 3 --output 15'));
  });
  for (const [removed, model] of [
    ['claude-test', 'gpt-test'],
    ['gpt-test', 'claude-sonnet-5-5'],
  ]) {
    await must(admin.ssh(`admin price rm ${removed}`));
    t.match(await dev.sh('rm made.txt; pi -p "Write a file"; cat made.txt'), /Written.\nby the agent/);
    t.has(await user.lastCall(), { model }, 'pi switches to a model that the server still offers');
  }
});

t.test('new --prompt starts the agent on a task', async (t) => {
  scriptAgent(t);
  const user = await customer('5');
  t.match(await admin.ssh('new idle --prompt Anything'), { status: 1, stderr: 'admin credit operator' });
  const task = `--help "$(touch /tmp/ran)" it's a task`;
  t.match(await must(user.ssh(`new busy '--prompt=${task.replace("'", "'\\''")}'`)), 'ssh busy --session');
  const busy = inside(user, 'busy');
  await until(async () => (await busy.sh('tmux capture-pane -p -t main')).includes('Written.'));
  t.equal(await busy.sh('cat made.txt; [ ! -e /tmp/ran ]'), 'by the agent');
  t.match(JSON.stringify(vendor.requests.at(-1).body.messages), JSON.stringify(task).slice(1, -1));
  await must(user.ssh('', { input: 'rename busy done\nshare public done\nshare port done 3000\n' }));
  await until(async () =>
    /\/\/done\.localhost.* port 3000.*is public/s.test(await inside(user, 'done').sh('cat AGENTS.md')),
  );
  await must(user.ssh('rm done --yes'));
});

t.test('a machine is billed to the key that created or copied it, until its owner chooses another', async (t) => {
  const user = await customer('5');
  const laptop = await createUser(server, 'git');
  await must(laptop.join((await user.json('key add')).code));
  await must(user.ssh('new original'));
  await must(laptop.ssh('cp original copy'));
  t.has(await billedCall(user, 'copy'), { machine: 'copy', fingerprint: laptop.key.fingerprint });
  t.match(await user.ssh(`set copy billing=${admin.key.fingerprint}`), { status: 1, stderr: 'None of your keys' });
  await must(user.ssh(`set original billing=${laptop.key.fingerprint}`));
  t.has(await billedCall(user, 'original'), { machine: 'original', fingerprint: laptop.key.fingerprint });

  await must(user.ssh(`key rm ${laptop.key.fingerprint} --yes`));
  t.match(await inside(user, 'original').sh(curl()), 'has been removed');
  await must(user.ssh(`set original billing=${user.key.fingerprint}`));
  t.has(await billedCall(user, 'original'), { fingerprint: user.key.fingerprint });
  await must(user.ssh('budget set --machine original --daily 0'));
  t.match(await inside(user, 'original').sh(curl()), 'The daily budget of original');
  await must(user.ssh('budget rm --machine original'));
});

t.test("llm=off blocks a machine's calls, including those in flight", async (t) => {
  const user = await customer('5');
  await must(user.ssh('new blocked'));
  const stream = inside(user, 'blocked').start(curl({ stream: true, standIn: { ending: 'stall' } }));
  await until(stream.stdout);
  t.match(await user.json('set blocked llm=off'), { llm: false });
  t.not((await stream.done).status, 0);
  t.match(await inside(user, 'blocked').sh(curl()), 'set blocked llm=on');
  t.match(await user.ssh('set blocked spa=true'), { status: 2, stderr: 'is a machine' });
});

t.test('an app has LLM access, but its builds and previews only when that is turned on', async (t) => {
  const user = await customer('5');
  const repository = await user.site('shop', webApp('v1', builtBy(curl())));
  t.match(repository.output, 'set shop llm-builds=on');
  t.has(JSON.parse(await server.text('shop', '/env')), {
    ANTHROPIC_BASE_URL: 'http://127.0.0.1:22027',
    OPENAI_API_KEY: 'berth-placeholder',
  });
  t.has(await billedCall(user, 'shop'), { machine: 'shop', fingerprint: user.key.fingerprint });
  await must(repository.push('-o', 'preview', 'HEAD:trial'));
  t.match(await inside(user, 'trial--shop').sh(curl()), 'has no LLM access');

  await must(user.ssh('set shop llm-builds=on llm-previews=on'));
  t.match(said(await user.ssh('deploy shop')), '"content":"Hello"');
  t.has(await billedCall(user, 'trial--shop'), { machine: 'trial--shop' });

  await must(user.ssh('env set shop OPENAI_API_KEY=my-own'));
  t.has(
    JSON.parse(await server.text('shop', '/env')),
    { OPENAI_BASE_URL: undefined, OPENAI_API_KEY: 'my-own' },
    "an app's own key goes to the vendor",
  );
  await must(user.ssh('rm shop --yes'));
});

t.test('a call from a QEMU guest is billed in the same way', async (t) => {
  const { customer } = await startLlmServer(t, { BERTH_RUNTIME: 'qemu' }, startMachineServer);
  const user = await customer('5');
  t.match(await user.json('new vm'), { runtime: 'qemu' });
  t.has(await billedCall(user, 'vm'), { machine: 'vm', fingerprint: user.key.fingerprint, cost: USUAL_COST });
  t.match(await inside(user, 'vm').sh('cat AGENTS.md'), "You are root in 'vm'");
});
