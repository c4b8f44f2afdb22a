import fc from 'fast-check';
import t from 'tap';
import { analyseRequest } from '#src/services/llm/request-analysis.js';
import { property } from '../../../support/property.js';
import { malformedMessage } from './generators.js';

property(
  t,
  'estimated token counts are non-negative integers, whatever the request holds',
  fc.array(malformedMessage),
  (requests) => {
    const counts = requests.map(analyseRequest).flatMap(({ cautious, most }) => [cautious, most]);
    return counts.every((count) => Number.isSafeInteger(count) && count >= 0);
  },
);
