import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fc from 'fast-check';
import t from 'tap';
import { isRefName } from '#src/storage/git/ref-names.js';
import { property } from '../support/property.js';

const gitVerdicts = new Map();

property(
  t,
  'isRefName accepts exactly the names that git check-ref-format accepts',
  fc.array(fc.constantFrom('a', 'b', 'é', '-', '/', '.', '.lock', '@', '{', 'a/b', ' ', '\r', '*', '\\', '~'), {
    maxLength: 4,
  }),
  (pieces) => {
    const name = `heads/${pieces.join('')}`;
    if (!gitVerdicts.has(name)) gitVerdicts.set(name, spawnSync('git', ['check-ref-format', name]).status === 0);
    assert.equal(isRefName(`refs/${name}`), gitVerdicts.get(name));
  },
);
