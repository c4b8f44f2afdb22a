import t from 'tap';
import { parseRedirects } from '#src/core/apps/rules/redirects.js';
import { resolveSiteRequest } from '#src/edge/static/resolve-request.js';
import { arrayOf } from '../../generators.js';

const REQUEST = { host: 'h', segments: ['a'], query: '', trailingSlash: false, acceptLanguage: '', cookie: '' };

/** Resolves a request against a site that has these redirects and no files. */
function resolveWith(redirects, request) {
  const site = { rules: { redirects, headers: [] }, varies: [], spa: false, find: async () => undefined };
  return resolveSiteRequest(site, { ...REQUEST, ...request });
}

// This is not timed. The input is so large that parsing it for each rule would never finish.
t.test("a request's cookies, query and path are parsed once, not once for each rule", async (t) => {
  const { rules } = await parseRedirects('/* /x 302 Cookie=b\n/* b=1 /x\n/b* /x\n/* /last');
  const manyRules = [...arrayOf(3e4, (index) => rules[index % 3]), { ...rules[3], from: [':a', '*'] }];
  const hugeRequest = { cookie: 'a;'.repeat(2e5), query: 'a&'.repeat(2e5), segments: Array(1e6).fill('a') };
  t.match(await resolveWith(manyRules, hugeRequest), { status: 301, headers: { location: /^\/last/ } });
});

t.test('a request gives up after 20 rewrites to missing files', async (t) => {
  const { rules } = await parseRedirects('/* /missing 200\n/* /last');
  const resolveAfter = (misses) => resolveWith([...Array(misses).fill(rules[0]), rules[1]]);
  t.match(await resolveAfter(19), { status: 301 });
  t.equal(await resolveAfter(20), undefined);
});
