import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inside } from './machines.js';
import { must, ROOT } from './run.js';

/** A private machine of `user`'s, which serves gated-app.cjs. */
export async function gatedMachine(user, name) {
  await must(user.ssh(`new ${name}`));
  await inside(user, name).sh('cat >app.cjs', { input: readFileSync(join(ROOT, 'test/support/gated-app.cjs')) });
  await inside(user, name).serve('node app.cjs');
}

/** A client that keeps each host's cookies and follows redirects, and sends only the headers that it is told to. */
export function createVisitor(server, defaults = {}) {
  const jars = {};
  const visitor = {
    cookie: (host) => Object.values(jars[host] ?? {}).join('; '),
    async go(address, { form, headers, ...options } = {}) {
      const { hostname: host, pathname, search, protocol } = new URL(address);
      const sent = { host, ...(visitor.cookie(host) && { cookie: visitor.cookie(host) }), ...headers };
      const request = {
        ...defaults,
        ...(form && { method: 'POST', body: `${new URLSearchParams(form)}` }),
        ...options,
      };
      const answer = await server.get('', pathname + search, {
        ...request,
        secure: protocol === 'https:',
        headers: sent,
      });
      for (const [pair] of (answer.headers['set-cookie'] ?? []).map((line) => line.split(';')))
        jars[host] = { ...jars[host], [pair.split('=')[0]]: pair };
      const follow = answer.status === 303 && !options.stay;
      return follow ? visitor.go(new URL(answer.headers.location, address).href) : answer;
    },
    async signIn(user, ...origins) {
      await visitor.go((await user.json('login')).url, { method: 'POST' });
      for (const origin of origins) await visitor.go(`${origin}/_berth/sign-in`);
      return visitor;
    },
  };
  return visitor;
}
