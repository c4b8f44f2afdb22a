import t from 'tap';
import { browserName, safeLocalPath } from '#src/edge/http/browser-requests.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  'safeLocalPath never returns a path that leads to another host',
  madeOf('/', '\\', '\t', '\n', 'a', '.', ':', '@', '%2f', '?', '#'),
  (path) => new URL(safeLocalPath(path), 'https://own.test').host === 'own.test',
);

// This is not timed. The input is so large that a quadratic parser would never finish.
t.test('a long, repetitive User-Agent is parsed in linear time', async (t) => {
  t.equal(browserName({ headers: { 'user-agent': 'Edg'.repeat(2e6) } }), 'an unknown program');
});
