import { join } from 'node:path';
import { must, ROOT, run } from '../test/support/run.js';

/** Runs the cluster benchmark in a child process, because it needs its own namespaces. */
export async function* cluster() {
  yield (await must(run(process.execPath, [join(ROOT, 'bench/cluster-inside.js')], { env: process.env }))).trimEnd();
}
