import { randomUUID } from 'node:crypto';
import Router from '@koa/router';
import type { Middleware } from 'koa';
import { berthJsonSchema } from '../deploy/plan/berth-json.js';
import { type SignInOptions, signInRoutes } from './sign-in.js';

export interface ApiOptions extends SignInOptions {
  /** Whether every listener is up, and the server is not stopping. */
  ready(): boolean;
}

/** What the bare domain serves. */
export function createApi(options: ApiOptions): Middleware {
  const { addresses, ready } = options;
  const router = new Router();

  router.get('/healthz', (context) => {
    context.set('cache-control', 'no-store');
    context.status = ready() ? 200 : 503;
    context.body = { status: ready() ? 'ok' : 'unavailable' };
  });

  router.get('/berth.schema.json', (context) => {
    context.set('access-control-allow-origin', '*');
    context.body = berthJsonSchema();
  });

  router.use(signInRoutes(options).routes());

  const routes = router.routes() as Middleware;
  return (context) =>
    routes(context, async () => {
      const fix = `A site is at its own name, such as ${addresses.url('NAME')}`;
      context.status = 404;
      context.body = { error: { code: 'not_found', message: 'There is no such route.', fix, requestId: randomUUID() } };
    });
}
