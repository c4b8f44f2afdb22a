import { cpus } from 'node:os';
import { apps } from './apps.js';
import { llm } from './llm.js';
import { machines } from './machines.js';
import { largeFile } from './memory.js';
import { pages } from './pages.js';
import { proxy } from './proxy.js';
import { publish } from './publish.js';
import { push } from './push.js';
import { scale } from './scale.js';
import { staticFile } from './static.js';
import { steady } from './steady.js';

const BENCHMARKS = { static: staticFile, pages, push, publish, memory: largeFile, machines, proxy, apps, llm };
/** These take from ten minutes to half an hour each, and run only when named. */
const ALL = { ...BENCHMARKS, scale, steady };

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
if (chosen.some((name) => !Object.hasOwn(ALL, name))) {
  console.error(`Choose from: ${Object.keys(ALL).join(', ')}`);
  process.exit(2);
}

console.log(`${cpus().length} cores of ${cpus()[0].model}, Node ${process.versions.node}\n`);
console.log('| Measure | Figures | Ratio | Target |\n|---|---|---|---|');
for (const name of chosen) {
  const cleanUps = [];
  try {
    for await (const line of ALL[name]({ teardown: (cleanUp) => cleanUps.unshift(cleanUp) })) console.log(line);
  } finally {
    for (const cleanUp of cleanUps) await cleanUp();
  }
}
