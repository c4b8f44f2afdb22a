import { cpus } from 'node:os';
import { apps } from './apps.js';
import { cluster } from './cluster.js';
import { download } from './download.js';
import { footprint } from './footprint.js';
import { llm } from './llm.js';
import { machines } from './machines.js';
import { manual } from './manual.js';
import { pages } from './pages.js';
import { proxy } from './proxy.js';
import { publish } from './publish.js';
import { firstPush, largePush, push } from './push.js';
import { released } from './released.js';
import { scale } from './scale.js';
import { newHandshakes, overHttp, overHttp2, overTls } from './static.js';
import { steady } from './steady.js';
import { tail } from './tail.js';

const DEFAULT_BENCHMARKS = {
  static: overHttp,
  tls: overTls,
  http2: overHttp2,
  handshakes: newHandshakes,
  manual,
  download,
  proxy,
  push,
  'large-push': largePush,
  'first-push': firstPush,
  machines,
  llm,
  tail,
  publish,
  apps,
  pages,
  footprint,
};
/** The extra benchmarks take 3 to 30 minutes each, so they run only when named. */
const ALL_BENCHMARKS = { ...DEFAULT_BENCHMARKS, released, scale, steady, cluster };

const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(DEFAULT_BENCHMARKS);
if (chosen.some((name) => !Object.hasOwn(ALL_BENCHMARKS, name))) {
  console.error(`Choose from: ${Object.keys(ALL_BENCHMARKS).join(', ')}`);
  process.exit(2);
}

console.log(`${cpus().length} cores of ${cpus()[0].model}, Node ${process.versions.node}\n`);
console.log('| Measure | Figures | Ratio | Target |\n|---|---|---|---|');
for (const name of chosen) {
  const cleanUps = [];
  try {
    for await (const line of ALL_BENCHMARKS[name]({ teardown: (cleanUp) => cleanUps.unshift(cleanUp) }))
      console.log(line);
  } finally {
    for (const cleanUp of cleanUps) await cleanUp();
  }
}
