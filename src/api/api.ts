import { randomUUID } from 'node:crypto';
import Router from '@koa/router';
import type { Context, Middleware } from 'koa';
import { berthJsonSchema } from '../deploy/plan/berth-json.js';
import type { Notice } from '../edge/notice.js';
import type { Addresses } from '../lib/addresses.js';

export interface ApiOptions {
  addresses: Addresses;
  /** Whether every listener is up, and the server is not stopping. */
  ready(): boolean;
  sendNotice(request: Context['req'], response: Context['res'], notice: Notice): void;
}

/** What the bare domain serves. */
export function createApi({ addresses, ready, sendNotice }: ApiOptions): Middleware {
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

  router.get('/', (context) => {
    context.respond = false;
    sendNotice(context.req, context.res, {
      status: 200,
      title: 'Berth',
      text: 'Your SSH key is your account. Push a site to give it an address of its own, or look around over SSH.',
      command: `git push ${addresses.remote('NAME')} HEAD`,
    });
  });

  const routes = router.routes() as Middleware;
  return (context) =>
    routes(context, async () => {
      const fix = `A site is at its own name, such as ${addresses.url('NAME')}`;
      context.status = 404;
      context.body = { error: { code: 'not_found', message: 'There is no such route.', fix, requestId: randomUUID() } };
    });
}
