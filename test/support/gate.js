import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inside } from './machines.js';
import { must, ROOT } from './run.js';

/** Creates a private machine for `user` that serves gated-app.cjs. */
export async function gatedMachine(user, name) {
  await must(user.ssh(`new ${name}`));
  await inside(user, name).sh('cat >app.cjs', { input: readFileSync(join(ROOT, 'test/support/gated-app.cjs')) });
  await inside(user, name).serve('node app.cjs');
}

/**
 * Creates an HTTP client that keeps cookies for each host and follows 303 redirects. It adds no other browser headers.
 */
export function createVisitor(server, defaults = {}) {
  const cookieJars = {};
  const visitor = {
    cookie: (host) => Object.values(cookieJars[host] ?? {}).join('; '),
    async go(address, { form, headers, ...options } = {}) {
      const { hostname: host, pathname, search, protocol } = new URL(address);
      const requestHeaders = { host, ...(visitor.cookie(host) && { cookie: visitor.cookie(host) }), ...headers };
      const request = {
        ...defaults,
        ...(form && { method: 'POST', body: `${new URLSearchParams(form)}` }),
        ...options,
      };
      const response = await server.get('', pathname + search, {
        ...request,
        secure: protocol === 'https:',
        headers: requestHeaders,
      });
      for (const [pair] of (response.headers['set-cookie'] ?? []).map((line) => line.split(';')))
        cookieJars[host] = { ...cookieJars[host], [pair.split('=')[0]]: pair };
      const follow = response.status === 303 && !options.stay;
      return follow ? visitor.go(new URL(response.headers.location, address).href) : response;
    },
    async signIn(user, ...origins) {
      await visitor.go((await user.json('login')).url, { method: 'POST' });
      for (const origin of origins) await visitor.go(`${origin}/_berth/sign-in`);
      return visitor;
    },
  };
  return visitor;
}
