import Router, { type RouterContext } from '@koa/router';
import type { Middleware } from 'koa';
import { berthJsonSchema } from '../../deploy/plan/berth-json.js';
import { BerthError } from '../../lib/errors.js';
import { ASSETS_PATH, type SendAsset } from '../../web/assets.js';
import { type AbuseReportRoutesOptions, abuseReportRoutes } from './abuse-reports.js';
import { type CommandRoutesOptions, commandRoutes } from './command-routes.js';
import { type DeviceLoginOptions, deviceLoginRoutes } from './device-login.js';
import { methodNotAllowed } from './endpoint.js';
import { guideRoutes } from './guides.js';
import { API_PREFIX } from './rest-routes.js';
import { type SignInOptions, signInRoutes } from './sign-in.js';

export interface ApiOptions extends SignInOptions, CommandRoutesOptions, DeviceLoginOptions, AbuseReportRoutesOptions {
  /** Returns whether every listener is up and the server is not stopping. */
  ready(): boolean;
  dashboard: Router;
  mcp: Router;
  metrics: Router;
  sendAsset: SendAsset;
}

/**
 * Returns true for a path outside the API. Scanners probe every host for the same few hundred paths, so requests for
 * unknown paths outside the API are logged only at debug level.
 */
const isOutsideApi = ({ path }: { path: string }): boolean => !path.startsWith(API_PREFIX);

/** Creates the middleware that serves the bare domain: the API, the dashboard, sign-in, MCP, metrics and the guides. */
export function createApi(options: ApiOptions): Middleware {
  const { addresses, endpoint, ready } = options;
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

  router.get(`${ASSETS_PATH}:name`, async (context) => {
    context.respond = !(await options.sendAsset(context.params.name ?? '', context.req, context.res));
  });

  router.use(options.dashboard.routes());
  for (const createRoutes of [signInRoutes, commandRoutes, deviceLoginRoutes, abuseReportRoutes, guideRoutes])
    router.use(createRoutes(options).routes());
  router.use(options.mcp.routes());
  router.use(options.metrics.routes());

  const handleUnmatchedRequest = endpoint(
    async (exchange) => {
      const allowed = [...new Set(exchange.context.matched?.flatMap(({ methods }) => methods))];
      if (allowed.length > 0) throw methodNotAllowed(exchange, allowed);
      const fix = `${addresses.url()}/llms.txt lists the routes. A site is at its own name, such as ${addresses.url('NAME')}`;
      throw new BerthError({ code: 'not_found', message: 'There is no such route.', fix });
    },
    { quiet: isOutsideApi },
  );
  const routes = router.routes() as Middleware;
  return (context) =>
    routes(context, async () => void (await handleUnmatchedRequest(context as RouterContext, async () => {})));
}
