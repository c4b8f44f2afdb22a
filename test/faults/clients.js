/*
 * Clients that keep working during faults. Each has `step`, which tries one operation and records whether it was
 * acknowledged, and `check`, which returns a line for each thing that the server has lost, repeated or left half done.
 */
import { join } from 'node:path';
import { BODIES } from '../support/llm.js';
import { must, run } from '../support/run.js';

const ignoreFailure = (promise) => promise.catch(() => ({}));
const filesAt = (version) =>
  Object.fromEntries(['index.html', 'a/b.txt', 'c.txt'].map((path) => [path, `${version} ${path}\n`.repeat(200)]));

/** Enough files to be written in bulk. Only fsck checks them. */
const manyFiles = (mark) =>
  Object.fromEntries(Array.from({ length: 260 }, (_, number) => [`many/${number}`, `${mark} ${number}`]));

/**
 * Tracks the values that the server may hold. An acknowledged change leaves only its own value possible, and an
 * unacknowledged one may or may not have happened.
 */
function trackValue(first) {
  let possible = new Set([first]);
  return {
    async change(value, attempt) {
      possible.add(value);
      const acknowledged = await attempt();
      if (acknowledged) possible = new Set([value]);
      return acknowledged;
    },
    check(what, found) {
      const before = [...possible];
      possible = new Set([found]);
      return before.includes(found) ? [] : [`${what} is ${found}, and should be ${before.join(' or ')}`];
    },
  };
}

/** `send` deploys some files, and resolves to the release and the commit if that was acknowledged. */
async function siteClient({ server, user, random }, name, send) {
  const live = trackValue(undefined);
  const [releases, commits] = [[], []];
  let count = 0;

  function deploy() {
    const version = `${name}-${++count}`;
    return live.change(version, async () => {
      const done = await send(filesAt(version));
      if (done) releases.push([done.release, version]) && commits.push(done.commit);
      return !!done;
    });
  }

  async function history() {
    const [{ id }] = await server.sql('select id from apps where name = $1', [name]);
    return (await run('git', ['--git-dir', join(server.data, `storage/repositories/${id}.git`), 'rev-list', 'main']))
      .stdout;
  }

  await deploy();
  return {
    step() {
      const [number, version] = (random() < 0.2 && releases.at(-2)) || [];
      return number
        ? live.change(version, async () => (await user.ssh(`rollback ${name} ${number}`)).status === 0)
        : deploy();
    },
    async check() {
      const served = {};
      for (const path of Object.keys(filesAt('')))
        served[path] = (await ignoreFailure(server.get(name, `/${path}`))).text;
      const version = served['index.html']?.split(' ')[0];
      const [keptCommits, isComplete] = [await history(), JSON.stringify(served) === JSON.stringify(filesAt(version))];
      return [
        ...live.check(`The live version of ${name}`, version),
        ...(isComplete ? [] : [`The live release of ${name} is incomplete`]),
        ...commits
          .filter((commit) => !keptCommits.includes(commit))
          .map((commit) => `${name} has lost the commit ${commit}`),
        ...((await deploy()) ? [] : [`The next deploy of ${name} failed`]),
      ];
    },
  };
}

async function pusher(context, name = 'pushed', first = { 'index.html': '' }) {
  const repository = await context.user.repository(name, first);
  return siteClient(context, name, async (files) => {
    const commit = await repository.commit({
      ...files,
      ...(name === 'pushed' && context.random() < 0.1 && manyFiles(context.random())),
    });
    const { status, stderr } = await repository.push();
    return status === 0 && { commit, release: /\(release (\d+)\)/.exec(stderr)?.[1] };
  });
}

/** An app with a volume, which serves its files as a site would. */
function appPusher(context) {
  const Procfile = 'web: exec /.berth/bin/busybox httpd -f -p $PORT\n';
  return pusher(context, 'app', { Procfile, 'berth.json': '{"volume": "128M"}' });
}

function uploader(context) {
  return siteClient(context, 'uploaded', async (files) => {
    const { status, body } = await ignoreFailure(context.api('PUT /sites/uploaded', { files }));
    return status < 202 && body;
  });
}

async function storeClient({ server, user, api }) {
  const value = trackValue('0');
  let count = 0;
  await api.must('PUT /sites/store', { files: { 'index.html': '' } });
  await must(user.ssh('', { input: 'set store kv=on kv-write=visitors\nkv set store key 0\n' }));
  return {
    step() {
      const body = `${++count}`;
      return value.change(
        body,
        async () =>
          (await ignoreFailure(server.get('store', '/_berth/kv/key', { method: 'PUT', body }))).status === 200,
      );
    },
    check: async () => value.check('The stored value', await server.text('store', '/_berth/kv/key')),
  };
}

/** Adds and spends credit. Each credit is identified by its note, but calls are only counted. */
async function moneyClient({ server, user, api, random }) {
  const credits = new Map();
  const calls = { tried: 0, answered: 0 };
  await must(user.ssh('admin credit operator 1000'));

  async function credit() {
    const note = `credit-${credits.size}`;
    credits.set(note, false);
    credits.set(note, (await user.ssh(`admin credit operator 0.01 --note ${note}`)).status === 0);
    return credits.get(note);
  }

  async function call() {
    const body = JSON.stringify({ ...BODIES.chat, stream: random() < 0.5 });
    calls.tried++;
    const request = { method: 'POST', body, headers: { authorization: `Bearer ${api.token}` } };
    const { status, text } = await ignoreFailure(server.get('', '/llm/v1/chat/completions', request));
    const answered = status === 200 && /"stop"/.test(text);
    calls.answered += answered;
    return answered;
  }

  return {
    step: () => (random() < 0.3 ? credit() : call()),
    async check() {
      const rows = await server.sql("select note from ledger where note like 'credit-%'");
      const found = new Set(rows.map(({ note }) => note));
      const [{ charged }] = await server.sql('select count(*)::int as charged from ledger where call_id is not null');
      const [{ difference }] = await server.sql(
        'select (select sum(balance) from balances) - (select sum(amount) from ledger) as difference',
      );
      const problems = [
        ...[...credits]
          .filter(([note, acknowledged]) => acknowledged && !found.has(note))
          .map(([note]) => `${note} is lost`),
        ...(found.size === rows.length ? [] : ['A credit was made twice']),
        ...(charged >= calls.answered && charged <= calls.tried
          ? []
          : [`${charged} calls are charged, of ${JSON.stringify(calls)}`]),
        ...(difference === '0' ? [] : ['The ledger does not balance']),
      ];
      Object.assign(calls, { tried: charged, answered: charged });
      return problems;
    },
  };
}

/** Writes to one long-lived machine, and repeatedly creates and removes another. */
async function machineClient({ user, random }) {
  const [written, other] = [trackValue('0'), trackValue(false)];
  const succeeds = async (line) => (await user.ssh(line)).status === 0;
  let [count, present] = [0, false];
  await must(user.ssh('new box'));
  const write = (text) => succeeds(`ssh box 'echo ${text} >new && sync new && mv new kept && sync .'`);
  await write(0);
  return {
    async step() {
      if (random() < 0.6) return written.change(`${++count}`, () => write(count));
      const acknowledged = await other.change(!present, () => succeeds(present ? 'rm brief --yes' : 'new brief'));
      present = present !== acknowledged;
      return acknowledged;
    },
    async check() {
      const { stdout, stderr } = await user.ssh('ssh box cat kept');
      present = (await user.json('ls brief')).length > 0;
      return [
        ...written.check("The machine's file", stdout.trim() || stderr),
        ...other.check('Whether the other machine exists', present),
        ...(!present || (await succeeds('ssh brief true')) ? [] : ['The other machine cannot be entered']),
      ];
    },
  };
}

export async function startClients(context) {
  const clients = [];
  for (const start of [pusher, appPusher, uploader, storeClient, moneyClient, machineClient])
    clients.push(await start(context));
  return clients;
}
