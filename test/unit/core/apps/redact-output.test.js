import t from 'tap';
import { createLineSanitizer } from '#src/core/apps/redact-output.js';

t.test('secrets are hidden in a single pass, even when a line ends partway through one', async (t) => {
  const prefix = 'k'.repeat(40);
  const sanitize = createLineSanitizer({
    A_KEY: 'hidden\n'.repeat(4000),
    B_KEY: `${prefix}${'b'.repeat(3000)}`,
    C_KEY: `${prefix}c`,
    DB: 'pg://me:letmein@host',
    NAME: 'public',
  });
  t.equal(sanitize('hiddenhidden public letmein!'), '[hidden][hidden] public [hidden]!');
  t.equal(sanitize(`${prefix}c, ${prefix}bbb`), '[hidden] [hidden]');
});
