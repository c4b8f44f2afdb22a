import fc from 'fast-check';
import t from 'tap';
import { isPreviewName, previewName } from '#src/core/apps/preview-name.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  'each branch gets a distinct, valid preview name',
  fc.uniqueArray(madeOf('a', 'A', 'xn', '/', '-', '7', 'é', '字', 'long-branch-name'), { maxLength: 8 }),
  fc.integer({ min: 1, max: 55 }),
  (branches, length) => {
    const names = [];
    for (const branch of branches) names.push(previewName(branch, 'b'.repeat(length), names));
    return (
      new Set(names).size === names.length && names.every((name) => isPreviewName(name) && !/^(..--|\d+--)/.test(name))
    );
  },
);
