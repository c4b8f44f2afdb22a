import t from 'tap';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { openTerminal } from '../support/terminal.js';
import { createUser } from '../support/user.js';

const server = await startServer(t, { TERM: 'dumb' });
const user = await createUser(server, 'alice');
await user.site('notebook', { 'index.html': 'x' });
await must(user.ssh('create notes'));

async function openRepl(t) {
  const terminal = await openTerminal(t, ['ssh', ...user.sshArgs()]);
  await terminal.sees(/berth>$/);
  return terminal;
}

t.test('the first screen says what to try, and Ctrl-D exits', async (t) => {
  const terminal = await openRepl(t);
  t.match(await terminal.screen(), /You are alice[\s\S]*git push ssh:\/\/localhost:\d+\/NAME[\s\S]*help/);
  await terminal.press('C-d');
  t.match(await terminal.sees(/\[exit \d+\]/), '[exit 0]');
});

t.test('lines can be edited and recalled, also in a later session', async (t) => {
  const terminal = await openRepl(t);
  await terminal.type('hoami é漢');
  await terminal.press('BSpace', 'BSpace', 'C-z', 'C-a');
  await terminal.enter('w', /berth> whoami\s+Handle +alice/);
  await terminal.enter('exit', /\[exit 0\]/);
  const later = await openRepl(t);
  await later.press('Up');
  t.match(await later.sees(/berth> \w+$/), /berth> whoami$/);
});

t.test('Tab completes commands, names, settings and flags', async (t) => {
  const terminal = await openRepl(t);
  for (const [typed, completed] of [
    ['rele\tnoteb\t--j\t', 'releases notebook --json'],
    ['set notes sp\t', 'set notes spa='],
    ['key a\t', 'key add'],
  ]) {
    await terminal.type(typed);
    t.ok(await terminal.sees(new RegExp(`berth> ${completed}$`)), completed);
    await terminal.press('C-u');
  }
  await terminal.type('show n\t\t');
  t.match(await terminal.sees(/notes\b/), /notebook +notes/);
});

t.test('Ctrl-C discards a line or stops a command, and the prompt stays', async (t) => {
  const terminal = await openRepl(t);
  await terminal.type('rm notebook --yes');
  await terminal.press('C-c');
  await terminal.sees(/--yes\^C\nberth>$/);
  await terminal.enter('logs notebook -f', /Live at/);
  await terminal.press('C-c');
  await terminal.sees(/\nberth>$/);
  t.match(await terminal.enter('ls', /URL/), /notebook +site +live/);
});

t.test('pasted lines run in order, and advice leaves out the ssh prefix', async (t) => {
  const terminal = await openRepl(t);
  await terminal.type('create pasted\rrollback pasted\rlss\r');
  t.match(await terminal.sees(/Did you mean 'ls'/), /Created pasted[\s\S]*releases: releases pasted\n/);
});

t.test('a destructive command asks for confirmation', async (t) => {
  await must(user.ssh('create scrap'));
  const names = async () => (await user.json('ls')).map(({ name }) => name);
  const before = await names();
  const terminal = await openRepl(t);
  await terminal.enter('rm scrap', /\[y\/N\]$/);
  await terminal.enter('', /Nothing was changed/);
  await terminal.enter('rm scrap', /\[y\/N\]$/);
  await terminal.enter('y', /Removed scrap/);
  t.same(
    await names(),
    before.filter((name) => name !== 'scrap'),
  );
});

t.test('tables fit the width of the terminal', async (t) => {
  const terminal = await openRepl(t);
  t.match(await terminal.enter('audit', /WHEN[\s\S]*berth>$/), /FROM/);
  await terminal.resize(50);
  // The client learns the new size from a signal, which can arrive after keys that were typed later.
  let screen = '';
  for (let tries = 0; tries < 50 && !/^WHEN.*TARGET$/m.test(screen); tries++) {
    await terminal.enter('clear', /^berth>$/);
    screen = await terminal.enter('audit', /WHEN[\s\S]*berth>$/);
  }
  t.equal(screen.split('\n').length, (await user.json('audit')).length + 3, 'no row wraps');
});

t.test('a line that is too long is discarded entirely', async (t) => {
  const terminal = await openRepl(t);
  await terminal.type('create toolong');
  await terminal.type(' '.repeat(5000));
  await terminal.enter('x', /at most 4096 characters/);
  t.equal((await user.ssh('show toolong')).status, 1);
});
