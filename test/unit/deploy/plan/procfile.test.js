import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseProcfile } from '#src/deploy/plan/procfile.js';
import { decodeText } from '#src/lib/text/strings.js';
import { madeOf, property } from '../../../support/property.js';
import { fileEncoder, malformedConfig } from '../../generators.js';
import { errorTextOf, passesOrSuggestsFix } from '../../outcomes.js';

const command = madeOf('node', ' a', ':', ' #', '"', '$PORT', 'é', '=').map((text) => `x${text}`);

property(
  t,
  'a Procfile parses the same in any encoding and with any line endings',
  fc.dictionary(fc.constantFrom('web', 'worker', 'a-b_1'), command, { minKeys: 1, noNullPrototype: true }),
  fileEncoder,
  (processes, encode) => {
    const text = Object.entries(processes)
      .map(([name, line]) => `#### ${name}: ####\n\n ${name}:\t${line} \n`)
      .join('');
    assert.deepEqual(parseProcfile(decodeText(encode(text))), processes);
  },
);

t.test('an invalid Procfile is rejected with the line and the reason', async (t) => {
  const withProcesses = (count) => Array.from({ length: count }, (_, number) => `p${number}: x\n`).join('');
  t.equal(Object.keys(parseProcfile(withProcesses(16))).length, 16);
  t.equal(parseProcfile(`web: ${'x'.repeat(4000)}`).web.length, 4000);
  for (const [text, message] of [
    ['# a\r\n\r\nweb node a.js', 'Procfile, line 3, is not a process'],
    ['web: a\nweb: b', "line 2, names 'web' a second time"],
    ['web:', 'has no command'],
    ['Web: a', "Write it as 'web'"],
    ['web: a \\\n  b', 'line 1, ends in a backslash'],
    ['release: a', 'no process that keeps running'],
    [withProcesses(17), 'line 17, is past the limit'],
    [`web: ${'x'.repeat(4001)}`, 'longer than 4000'],
  ])
    t.match(
      errorTextOf(() => parseProcfile(text)),
      message,
    );
});

property(t, 'any text parses as a Procfile, or is rejected with a suggested fix', malformedConfig, (text) =>
  passesOrSuggestsFix(() => parseProcfile(text) !== undefined),
);
