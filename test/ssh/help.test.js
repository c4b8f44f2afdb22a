import t from 'tap';
import { apiAs } from '../support/api.js';
import { must } from '../support/run.js';
import { startServer } from '../support/server.js';
import { openTerminal } from '../support/terminal.js';
import { createAdmin, createUser } from '../support/user.js';

const MAX_LINES = 60;
const HEADINGS = [
  'Deploying',
  'Running sites and apps',
  'Machines',
  'Domains and sharing',
  'LLM proxy',
  'Your account',
];

const server = await startServer(t);
const admin = await createAdmin(server);
const alice = await createUser(server, 'alice');
await must(alice.ssh('create blog'));
const deployKey = await createUser(server, 'ci');
await must(deployKey.join((await alice.json('key add --app blog')).code));

const CALLERS = { 'a user': alice, 'an administrator': admin, 'a deploy key': deployKey };

const headingsIn = (text) => text.match(/^[A-Z][A-Za-z ]+$/gm);
const namesFor = async (user, line = 'help') => (await user.json(line)).map(({ name }) => name);

/** Returns the commands and groups that plain `help` names. A group keeps its trailing `*`. */
function namedIn(text) {
  const rows = [...text.replace(/\n {3,}/g, ' ').matchAll(/^ {2}(\S.*?) {2,}(.*)$/gm)];
  return rows.flatMap(([, label, rest]) => (label === 'Also:' ? rest.split(', ') : [label]));
}

const covers = (entry, name) => (entry.endsWith('*') ? name.split(' ')[0] === entry.slice(0, -1) : name === entry);

for (const [who, user] of Object.entries(CALLERS)) {
  t.test(`help for ${who} is short, and names exactly what they can run`, async (t) => {
    const text = await must(user.ssh('help'));
    const [named, allowed] = [namedIn(text), await namesFor(user)];
    t.ok(text.trimEnd().split('\n').length <= MAX_LINES, text);
    t.same(
      allowed.filter((name) => !named.some((entry) => covers(entry, name))),
      [],
      'nothing is missing',
    );
    t.same(
      named.filter((entry) => !allowed.some((name) => covers(entry, name))),
      [],
      'nothing is extra',
    );
    t.match(text, `ssh -p ${server.ports.ssh} localhost help all`);
  });

  t.test(`help for ${who} is short on an 80-column terminal`, async (t) => {
    const terminal = await openTerminal(t, ['ssh', ...user.sshArgs('-q', '-t'), 'help'], { columns: 80, rows: 200 });
    const [text] = (await terminal.sees(/\[exit 0\]/)).split('\n[exit 0]');
    t.match(text, /^Deploying\n/);
    t.ok(text.split('\n').length <= MAX_LINES, text);
  });

  t.test(`help all lists each command that ${who} can run once, under the same headings`, async (t) => {
    const text = await must(user.ssh('help all'));
    const listed = [...text.matchAll(/^ {2}(\S.*?) {2}/gm)].map(([, synopsis]) => synopsis);
    t.same(listed.sort(), (await user.json('help')).map(({ synopsis }) => synopsis).sort());
    t.same(headingsIn(text), headingsIn(await must(user.ssh('help'))));
  });
}

t.test("help starts with this server's git push line", async (t) => {
  for (const line of ['help', 'help all', '--help']) {
    const lines = (await must(alice.ssh(line))).split('\n');
    t.same(lines.slice(0, 2), ['Deploying', `  git push ${alice.remote('NAME')} HEAD`], line);
  }
});

t.test('a heading appears only if the caller can run something under it', async (t) => {
  t.same(headingsIn(await must(alice.ssh('help'))), HEADINGS);
  t.same(headingsIn(await must(admin.ssh('help'))), [...HEADINGS, 'Administration']);
  t.same(headingsIn(await must(deployKey.ssh('help'))), ['Deploying', 'Running sites and apps', 'Your account']);
});

t.test('help --json lists everything, with the documented fields', async (t) => {
  const all = await alice.json('help');
  const fields = ['name', 'synopsis', 'usage', 'summary', 'details', 'arguments', 'examples', 'role', 'scope', 'needs'];
  t.same([...new Set(all.flatMap(Object.keys))], fields);
  t.same(await alice.json('help all'), all);
});

t.test('a token is shown only what its scopes allow', async (t) => {
  const api = await apiAs(server, alice, '--scope read');
  for (const line of ['help', 'help all']) {
    const listed = await api.must('POST /exec', line, { 'content-type': 'text/plain' });
    t.same([...new Set(listed.map(({ scope }) => scope))].sort(), ['any', 'read'], line);
  }
});

t.test('every argument has a description', async (t) => {
  const undescribed = (await admin.json('help')).filter((each) => each.arguments.some((one) => !one.description));
  t.same(undescribed, []);
});

t.test('help explains one command or lists one group', async (t) => {
  t.match(await must(alice.ssh('help key add')), /^Usage: key add /);
  t.match(await must(alice.ssh('help key')), /^key add .*\n(?: .*\n)*key ls .*\nkey rm .*\n\nFor more/);
  t.match(await must(alice.ssh('help budget')), /^Usage: budget\n[\s\S]*\nbudget set /);
  t.match(await alice.ssh('help relases'), { status: 2, stderr: "Did you mean 'releases'?" });
});

t.test("Tab completes 'all' after help", async (t) => {
  const terminal = await openTerminal(t, ['ssh', ...alice.sshArgs()]);
  await terminal.sees(/berth>$/);
  await terminal.type('help al\t');
  t.ok(await terminal.sees(/berth> help all$/));
});
