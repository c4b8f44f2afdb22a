import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseReleaseName, releaseLabel, releaseName } from '#src/core/apps/release-name.js';
import { property } from '../../../support/property.js';

property(t, "a release's name parses back to its label and site", fc.integer({ min: 1, max: 9999 }), (number) => {
  const label = releaseLabel(number, 'a'.repeat(64));
  assert.deepEqual(parseReleaseName(releaseName(label, 'r1-a')), { label, site: 'r1-a' });
});
