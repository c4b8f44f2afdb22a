import Router, { type RouterContext } from '@koa/router';
import type { Middleware } from 'koa';
import { berthJsonSchema } from '../deploy/plan/berth-json.js';
import { BerthError } from '../lib/errors.js';
import { type McpOptions, mcpRoutes } from '../mcp/http.js';
import { ASSETS_PATH, type SendAsset } from '../pages/assets.js';
import { type CommandsApiOptions, commandRoutes } from './commands-api.js';
import { type DeviceOptions, deviceRoutes } from './device-login.js';
import { wrongMethod } from './exchange.js';
import { guideRoutes } from './guides.js';
import { type MetricsOptions, metricsRoutes } from './metrics.js';
import { type ReportOptions, reportRoutes } from './report.js';
import { API } from './routes.js';
import { type SignInOptions, signInRoutes } from './sign-in.js';

export interface ApiOptions
  extends SignInOptions,
    CommandsApiOptions,
    DeviceOptions,
    ReportOptions,
    McpOptions,
    MetricsOptions {
  /** Returns whether every listener is up and the server is not stopping. */
  ready(): boolean;
  dashboard: Router;
  sendAsset: SendAsset;
}

/**
 * Matches paths outside the API. Scanners probe every host for the same few hundred paths, so these are logged quietly.
 */
const isStray = ({ path }: { path: string }): boolean => !path.startsWith(API);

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
  for (const group of [signInRoutes, commandRoutes, deviceRoutes, reportRoutes, guideRoutes, mcpRoutes, metricsRoutes])
    router.use(group(options).routes());

  const noRoute = endpoint(
    async (exchange) => {
      const allowed = [...new Set(exchange.context.matched?.flatMap(({ methods }) => methods))];
      if (allowed.length > 0) throw wrongMethod(exchange, allowed);
      const fix = `${addresses.url()}/llms.txt lists the routes. A site is at its own name, such as ${addresses.url('NAME')}`;
      throw new BerthError({ code: 'not_found', message: 'There is no such route.', fix });
    },
    { quiet: isStray },
  );
  const routes = router.routes() as Middleware;
  return (context) => routes(context, async () => void (await noRoute(context as RouterContext, async () => {})));
}
