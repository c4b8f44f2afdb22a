import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { apiAs } from '../test/support/api.js';
import { startAppServer, webApp } from '../test/support/apps.js';
import { startLlmServer } from '../test/support/llm.js';
import { must, run } from '../test/support/run.js';
import { formatFigure, formatRow, median, memoryOf } from './support.js';

const MINUTES = 30;
const SAMPLE_MS = 10_000;
/**
 * The two ranges of minutes to compare. Unused files are kept for up to 15 minutes, so usage cannot level off earlier.
 */
const [EARLIER, LATER] = [
  [16, 23],
  [23, 30],
];

const randomPage = () => ({ 'index.html': randomBytes(5000).toString('hex') });

async function expectSuccess(request) {
  const { status, text } = await request;
  if (status >= 300) throw new Error(`A request got the status ${status}: ${text}`);
}

/** Resolves to pairs of a task and the pause after it, in ms. The tasks remove what they create. */
async function workloads({ server, admin: user, withToken }) {
  const [api, caller] = [await apiAs(server, user), await withToken(user)];
  await must(user.ssh('admin credit operator 1000'));
  await user.site('shown', randomPage());
  await must(user.ssh('set shown kv=on kv-write=visitors stats=on'));
  const app = await user.site('app', webApp('v1'));
  const pushed = await user.repository('pushed', randomPage());
  return [
    [
      () => Promise.all([expectSuccess(server.get('shown', `/?${Math.random()}`)), expectSuccess(server.get('app'))]),
      100,
    ],
    [() => expectSuccess(server.get('shown', '/_berth/kv/key', { method: 'PUT', body: `${Math.random()}` })), 500],
    [() => expectSuccess(caller.call('chat', { stream: Math.random() < 0.5 })), 500],
    [() => must(app.deploy({ version: `${Math.random()}` })), 30_000],
    [() => must(user.ssh('', { input: 'new brief\nssh brief true\nrm brief --yes\n' })), 10_000],
    [
      async () => {
        await must(pushed.git('checkout', '--orphan', `b${Date.now()}`));
        for (let count = 0; count < 3; count++) await must(pushed.deploy(randomPage()));
        await must(user.ssh('', { input: 'rollback pushed\nrm pushed --yes\n' }));
      },
      5000,
    ],
    [
      async () => {
        for (let count = 0; count < 3; count++) await api.must('PUT /sites/uploaded', { files: randomPage() });
        await must(user.ssh('rm uploaded --yes'));
      },
      3000,
    ],
  ];
}

/**
 * Resolves to the data folder's size in MB. It leaves out the ledger and audit log, which are meant to grow, and
 * machine disks and images.
 */
async function diskUsage(server) {
  const { stdout } = await run('du', ['-sB1', '--exclude=images', '--exclude=machines', server.data]);
  const [{ kept }] = await server.sql(
    "select pg_total_relation_size('ledger') + pg_total_relation_size('audit') as kept",
  );
  return (Number.parseInt(stdout, 10) - Number(kept)) / 1e6;
}

/** Runs a mixed load for half an hour, to find leaks of memory, file descriptors or disk space. */
export async function* steady(scope) {
  const setup = await startLlmServer(scope, {}, startAppServer);
  const { server } = setup;
  const all = await workloads(setup);
  const startedAt = Date.now();
  const samples = [];
  async function sample() {
    const [memory, descriptors] = [memoryOf(server.pid), readdirSync(`/proc/${server.pid}/fd`).length];
    samples.push({ minute: (Date.now() - startedAt) / 60_000, memory, descriptors, disk: await diskUsage(server) });
  }
  async function repeat([work, pauseMs]) {
    while (Date.now() - startedAt < MINUTES * 60_000) await work().then(() => sleep(pauseMs));
  }
  await Promise.all([...all, [sample, SAMPLE_MS]].map(repeat));

  // Disk use rises between garbage collections and falls at each one, so compare its minimums.
  for (const [label, field, unit, aggregate] of [
    ['Memory', 'memory', ' MB', median],
    ['Descriptors', 'descriptors', '', median],
    ['Least disk', 'disk', ' MB', (all) => Math.min(...all)],
  ]) {
    const [earlier, later] = [EARLIER, LATER].map(([from, to]) =>
      aggregate(samples.filter(({ minute }) => minute >= from && minute < to).map((each) => each[field])),
    );
    const title = `${label} in minutes ${LATER.join(' to ')} of mixed load, against ${EARLIER.join(' to ')}`;
    yield formatRow(title, `${formatFigure(later)} and ${formatFigure(earlier)}${unit}`, later / earlier, ['<=', 1.05]);
  }
}
