import assert from 'node:assert/strict';
import t from 'tap';
import { checkName, isValidName } from '#src/core/apps/names.js';
import { property } from '../../../support/property.js';
import { anyText } from '../../generators.js';

property(
  t,
  'the name that is suggested in place of an invalid one is valid',
  anyText.filter((name) => !isValidName(name)),
  (name) => {
    assert.throws(
      () => checkName(name),
      (error) => isValidName(/^Try '(.*)'\.$/.exec(error.fix)[1]),
    );
  },
);
