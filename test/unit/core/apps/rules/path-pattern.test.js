import assert from 'node:assert/strict';
import t from 'tap';
import { compileGlob, matchGlob } from '#src/core/apps/rules/path-pattern.js';
import { property } from '../../../../support/property.js';
import { pathOf } from './generators.js';

property(
  t,
  'a glob matches the same paths as the equivalent regular expression',
  pathOf('a', 'b', '*', 'a*', '*b', 'a*b', ':x'),
  pathOf('a', 'b', 'ab', 'aab', 'ba'),
  (pattern, path) => {
    const expression = new RegExp(`^${pattern.replaceAll('*', '.*').replaceAll(':x', '[^/]+')}$`);
    assert.equal(matchGlob(compileGlob(pattern), path), expression.test(path));
  },
);
