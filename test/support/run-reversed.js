// Runs the top-level tests of the given file from last to first, which exposes a test that depends on an earlier one.
import { pathToFileURL } from 'node:url';
import t from 'tap';

const declareTest = t.test.bind(t);
const declared = [];
Object.defineProperty(t, 'test', { value: async (...test) => void declared.push(test), configurable: true });
await import(pathToFileURL(process.argv[2]));
for (const test of declared.reverse()) declareTest(...test);
