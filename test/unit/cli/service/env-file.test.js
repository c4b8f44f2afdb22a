import assert from 'node:assert/strict';
import t from 'tap';
import { editEnvFile, parseEnvFile } from '#src/cli/service/env-file.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  'edited settings round-trip, and the other settings are kept',
  madeOf('a', ' ', '#', '"', "'", '\\', '$', '\n', '='),
  (value) => {
    const edited = editEnvFile('# note\nA=1\nB="x y"', 'file', { A: value, C: value });
    assert.deepEqual(parseEnvFile(edited, 'file'), { A: value, B: 'x y', C: value });
  },
);
