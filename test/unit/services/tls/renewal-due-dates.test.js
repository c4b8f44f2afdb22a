import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { backOffMs, renewalTime, retryAfterMs } from '#src/services/tls/renewal-due-dates.js';
import { property } from '../../../support/property.js';

const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;
const DAY_MS = 24 * HOUR_MS;
const day = (number) => new Date(number * DAY_MS);

t.test("renewal is scheduled from the certificate's lifetime, or inside the CA's window", async (t) => {
  const renewalDay = (days, more) =>
    renewalTime({ life: { start: day(0), end: day(days) }, issuedAt: day(0), ...more }, () => 0.5) / DAY_MS;
  t.strictSame([renewalDay(6), renewalDay(45), renewalDay(90)], [3, 30, 60]);
  const window = { start: day(70), end: day(72) };
  t.equal(renewalDay(90, { window }), 71);
  t.equal(renewalDay(90, { window, chosen: day(70.25) }), 70.25, 'a time that was already chosen is kept');
  t.equal(renewalDay(45, { window }), 30, 'a window after expiry is ignored');
  t.equal(
    renewalDay(90, { window: { start: day(-2), end: day(-1) } }),
    1 / 24,
    'a new certificate is not renewed immediately',
  );
});

t.test('back-off allows at most five failures in an hour, and has an upper limit', async (t) => {
  const firstFiveDelays = [1, 2, 3, 4, 5].map((failures) => backOffMs(failures));
  t.ok(firstFiveDelays.reduce((sum, ms) => sum + ms) > HOUR_MS);
  t.equal(backOffMs(40), 12 * HOUR_MS);
  t.equal(backOffMs(40, false), 15 * MINUTE_MS, 'the limit is lower while the CA is unreachable');
});

property(t, 'Retry-After is parsed as seconds or as a date', fc.integer({ min: 1, max: 9999 }), (seconds) => {
  assert.equal(retryAfterMs(`${seconds}`, 0), seconds * 1000);
  assert.equal(retryAfterMs(new Date(seconds * 1000).toUTCString(), 0), seconds * 1000);
});

t.test('Retry-After is capped at eight days, and ignored if it is invalid', async (t) => {
  t.equal(retryAfterMs('120', 0), 2 * MINUTE_MS);
  t.equal(retryAfterMs(day(1).toUTCString(), 0), DAY_MS);
  t.equal(retryAfterMs('9'.repeat(30), 0), 8 * DAY_MS);
  t.equal(retryAfterMs('soon', 0), undefined);
  t.equal(retryAfterMs(undefined, 0), undefined);
});
