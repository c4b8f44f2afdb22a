import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { HTTP_STATUSES } from '#src/lib/error-codes.js';
import { ROOT } from '../../support/run.js';

t.test('an error that may pass, a conflict and a fault of the server are not sent as 422', async (t) => {
  const expected = { not_ready: 503, stopped: 409, last_key: 409, boot_failed: 500, cluster_refused: 502 };
  t.has(HTTP_STATUSES, expected);
});

t.test('a deploy that fails because of the project is sent as 422', async (t) => {
  t.has(HTTP_STATUSES, { build_failed: 422, unhealthy: 422, nothing_to_serve: 422, credential: 422 });
});

t.test('no code is listed under two statuses', async (t) => {
  const listed = readFileSync(join(ROOT, 'src/lib/error-codes.ts'), 'utf8').match(/(?<=')[a-z_]+(?=')/g);
  t.strictSame(listed.toSorted(), Object.keys(HTTP_STATUSES).sort());
});
