import { join } from 'node:path';
import { must, ROOT, run } from '../test/support/run.js';

/** It needs namespaces of its own, and so a process of its own. */
export async function* cluster() {
  yield (await must(run(process.execPath, [join(ROOT, 'bench/cluster-inside.js')], { env: process.env }))).trimEnd();
}
