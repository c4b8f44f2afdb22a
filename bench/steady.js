import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { apiAs } from '../test/support/api.js';
import { startAppServer, webApp } from '../test/support/apps.js';
import { startLlmServer } from '../test/support/llm.js';
import { must, run } from '../test/support/run.js';
import { median, memoryOf, row, whole } from './support.js';

const MINUTES = 30;
const SAMPLE_MS = 10_000;
/** Unused files are kept for up to a quarter of an hour, so nothing can have levelled off before then. */
const [EARLIER, LATER] = [
  [16, 23],
  [23, 30],
];

const fresh = () => ({ 'index.html': randomBytes(5000).toString('hex') });

async function mustGet(asking) {
  const { status, text } = await asking;
  if (status >= 300) throw new Error(`A request got the status ${status}: ${text}`);
}

/** Each is some work and the pause after it. Whatever they make, they remove again. */
async function workloads({ server, admin: user, withToken }) {
  const [api, caller] = [await apiAs(server, user), await withToken(user)];
  await must(user.ssh('admin credit operator 1000'));
  await user.site('shown', fresh());
  await must(user.ssh('set shown kv=on kv-write=visitors stats=on'));
  const app = await user.site('app', webApp('v1'));
  const pushed = await user.repository('pushed', fresh());
  return [
    [() => Promise.all([mustGet(server.get('shown', `/?${Math.random()}`)), mustGet(server.get('app'))]), 100],
    [() => mustGet(server.get('shown', '/_berth/kv/key', { method: 'PUT', body: `${Math.random()}` })), 500],
    [() => mustGet(caller.call('chat', { stream: Math.random() < 0.5 })), 500],
    [() => must(app.deploy({ version: `${Math.random()}` })), 30_000],
    [() => must(user.ssh('', { input: 'new brief\nssh brief true\nrm brief --yes\n' })), 10_000],
    [
      async () => {
        await must(pushed.git('checkout', '--orphan', `b${Date.now()}`));
        for (let count = 0; count < 3; count++) await must(pushed.deploy(fresh()));
        await must(user.ssh('', { input: 'rollback pushed\nrm pushed --yes\n' }));
      },
      5000,
    ],
    [
      async () => {
        for (let count = 0; count < 3; count++) await api.must('PUT /sites/uploaded', { files: fresh() });
        await must(user.ssh('rm uploaded --yes'));
      },
      3000,
    ],
  ];
}

/** The ledger and the audit trail are meant to grow, and the base image is not the load's doing. */
async function diskOf(server) {
  const { stdout } = await run('du', ['-sB1', '--exclude=images', '--exclude=machines', server.data]);
  const [{ kept }] = await server.sql(
    "select pg_total_relation_size('ledger') + pg_total_relation_size('audit') as kept",
  );
  return (Number.parseInt(stdout, 10) - Number(kept)) / 1e6;
}

/** Half an hour of mixed load, to see whether anything keeps growing. */
export async function* steady(scope) {
  const world = await startLlmServer(scope, {}, startAppServer);
  const { server } = world;
  const all = await workloads(world);
  const began = Date.now();
  const samples = [];
  async function sample() {
    const [memory, descriptors] = [memoryOf(server.pid), readdirSync(`/proc/${server.pid}/fd`).length];
    samples.push({ minute: (Date.now() - began) / 60_000, memory, descriptors, disk: await diskOf(server) });
  }
  async function repeat([work, pauseMs]) {
    while (Date.now() - began < MINUTES * 60_000) await work().then(() => sleep(pauseMs));
  }
  await Promise.all([...all, [sample, SAMPLE_MS]].map(repeat));

  // Disk rises between collections and falls at each, so it is its low points that are compared.
  for (const [what, field, unit, typical] of [
    ['Memory', 'memory', ' MB', median],
    ['Descriptors', 'descriptors', '', median],
    ['Least disk', 'disk', ' MB', (all) => Math.min(...all)],
  ]) {
    const [earlier, later] = [EARLIER, LATER].map(([from, to]) =>
      typical(samples.filter(({ minute }) => minute >= from && minute < to).map((each) => each[field])),
    );
    const title = `${what} in minutes ${LATER.join(' to ')} of mixed load, against ${EARLIER.join(' to ')}`;
    yield row(title, `${whole(later)} and ${whole(earlier)}${unit}`, later / earlier, ['<=', 1.05]);
  }
}
