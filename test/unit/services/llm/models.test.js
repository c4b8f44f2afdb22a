import t from 'tap';
import { matchesModelPattern } from '#src/services/llm/models.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  'a model pattern matches the same names as the equivalent regular expression',
  madeOf('a', 'b', '*'),
  madeOf('a', 'b'),
  (pattern, model) =>
    pattern.split('*').length > 7
      ? true
      : matchesModelPattern(pattern, model) === new RegExp(`^${pattern.replaceAll('*', '.*')}$`).test(model),
);
