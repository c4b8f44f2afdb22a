import t from 'tap';
import { createPeriodicJobs } from '#src/server/periodic-jobs.js';

/** Starts `blocker` and then a second job, and resolves to the warnings logged once the second job has run. */
async function runBeside(t, blocker) {
  const warnings = [];
  let markRun;
  const hasRun = new Promise((resolve) => (markRun = resolve));
  const jobs = createPeriodicJobs(
    [
      { action: 'do the first job', run: blocker },
      { action: 'do the second job', run: async () => markRun() },
    ],
    { warn: (_, message) => warnings.push(message) },
  );
  jobs.start();
  await hasRun;
  await new Promise(setImmediate);
  await t.resolves(jobs.close(), 'the second job ran, and the jobs close');
  return warnings;
}

t.test('a job that fails is logged by name, and the jobs after it still run', async (t) => {
  const warnings = await runBeside(t, () => Promise.reject(new Error('broken')));
  t.strictSame(warnings, ['could not do the first job; trying again']);
});

t.test('a job that hangs does not hold up the others, and is aborted on close', async (t) => {
  const hang = (signal) => new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
  t.strictSame(await runBeside(t, hang), []);
});
