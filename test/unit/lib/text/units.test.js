import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { formatDuration, formatMib, parseBytes, parseDuration, parseMib } from '#src/lib/text/units.js';
import { property } from '../../../support/property.js';

property(t, 'byte sizes are parsed in decimal and binary units', fc.integer({ min: 1, max: 9e6 }), (number) => {
  assert.equal(parseBytes(`${number}KB`), number * 1e3);
  assert.equal(parseBytes(`${number} MiB`), number * 2 ** 20);
});

property(t, 'a duration round-trips', fc.integer({ min: 1, max: 9e6 }), (seconds) => {
  assert.equal(parseDuration(formatDuration(seconds)), seconds);
});

property(t, 'a memory size round-trips', fc.integer({ min: 1, max: 9999 }), (number) => {
  const mib = number < 1024 ? number : number * 512;
  assert.equal(parseMib(formatMib(mib), 'M'), mib);
});
