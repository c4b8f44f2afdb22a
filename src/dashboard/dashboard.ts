import Router, { type RouterContext, type RouterMiddleware } from '@koa/router';
import type { Logger } from 'pino';
import { typeOf } from '../api/bodies.js';
import type { Callers, Client } from '../api/callers.js';
import { readFields } from '../api/small-body.js';
import type { BlobStore } from '../blobs/store.js';
import type { Vault } from '../db/vault.js';
import { isFromElsewhere } from '../edge/browser-requests.js';
import { isUpgrade } from '../edge/exchanges.js';
import { FROM_ELSEWHERE } from '../edge/gate-pages.js';
import { awaitingMachine } from '../edge/idle.js';
import { NOT_FOUND, seeOther, sendNotice } from '../edge/notice.js';
import type { BerthError } from '../lib/errors.js';
import type { Limits } from '../lib/limits.js';
import { reportable } from '../lib/report.js';
import { problemStatus } from '../lib/statuses.js';
import { sendPage } from '../pages/page.js';
import { type Desk, type DeskOptions, type Outcome, openDesk } from './desk.js';
import { followLogs } from './follow-logs.js';
import { problemScreen, questionScreen } from './interruptions.js';
import { layOut, type Screen, type ScreenMaker } from './layout.js';
import { createOutcomes, NO_OUTCOME } from './outcomes.js';
import { SCREENS } from './screens/screens.js';
import { welcomeNotice, welcomeScreen } from './screens/welcome.js';
import { clientOf, type SignedInOptions } from './signed-in.js';
import { submit } from './submit.js';
import { serveTerminal } from './terminal.js';
import { submitFiles } from './upload.js';

/** Large enough for all of an app's environment variables after form encoding. */
const MAX_FORM_BYTES = 1e6;
/**
 * These headers stop a tenant's page from getting a reference to a dashboard window, whichever of the two opens the
 * other.
 */
const ISOLATED = { 'cross-origin-opener-policy': 'same-origin', 'cross-origin-resource-policy': 'same-origin' };

export interface DashboardOptions extends DeskOptions, SignedInOptions {
  callers: Callers;
  vault: Vault;
  blobs: BlobStore;
  hostKey: { fingerprint: string };
  signup: 'open' | 'invite';
  limits: Limits;
  log: Logger;
}

/**
 * Creates the dashboard's routes on the bare domain. Each page shows the results of commands, and each form runs one
 * command.
 */
export function dashboardRoutes(options: DashboardOptions): Router {
  const { callers, commandRunner, forwarding, addresses, log } = options;
  const outcomes = createOutcomes(options);
  const linesOf = (problem: BerthError): string[] => problem.lines(addresses.ssh());

  function send({ req, res, path }: RouterContext, screen: Screen, desk?: Desk, outcome?: Outcome): void {
    const headers = { ...ISOLATED, ...(outcome?.ok && { 'set-cookie': NO_OUTCOME }) };
    sendPage(req, res, { ...layOut(screen, { caller: desk?.caller, path, outcome }), headers });
  }

  function turnAway(context: RouterContext): void {
    const { req: request, res: response, path, url } = context;
    if (path !== '/' || context.method === 'POST')
      sendNotice(request, response, seeOther(`/login?${new URLSearchParams({ next: url })}`));
    else if (context.get('accept').includes('text/html')) send(context, welcomeScreen(options));
    else sendNotice(request, response, welcomeNotice(options));
  }

  /**
   * Returns whether a request may come from another site. Browsers always send Origin with a POST or a WebSocket, so
   * such a request without it is not trusted either.
   */
  function isForeign({ req: request, method, headers }: RouterContext): boolean {
    const acts = method === 'POST' || headers.upgrade !== undefined;
    return isFromElsewhere(request, forwarding.isSecure(request)) || (acts && headers.origin === undefined);
  }

  async function admit(client: Client): Promise<() => void> {
    const { refusal } = await callers.count(client);
    if (refusal) throw refusal;
    return commandRunner.enter(client);
  }

  function signedIn(serve: (context: RouterContext, desk: Desk) => Promise<void>): RouterMiddleware {
    return async (context) => {
      context.respond = false;
      if (isForeign(context)) return sendNotice(context.req, context.res, FROM_ELSEWHERE);
      const client = await clientOf(options, context.req);
      if (!client) return turnAway(context);
      const desk = openDesk(options, client, new URL(context.url, addresses.url()));
      const doneWaiting = awaitingMachine(context.req);
      try {
        const leave = await admit(client);
        await serve(context, desk).finally(leave);
      } catch (error) {
        send(context, problemScreen(reportable(error, log), addresses.ssh()), desk);
      } finally {
        doneWaiting();
        context.req.unpipe().resume();
      }
    };
  }

  /**
   * Handles a form submission. Success redirects to a page. Failure shows the same page again, with the values that
   * were typed.
   */
  async function post(context: RouterContext, desk: Desk, screen: ScreenMaker): Promise<void> {
    const { req: request, res: response, params } = context;
    const forScript = context.get('accept') === 'application/json';
    const reply = (status: number, body: object, headers = {}): void =>
      void response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
    const said: string[] = [];
    let typed = new URLSearchParams();
    try {
      const hasFiles = typeOf(request) === 'multipart/form-data';
      if (!hasFiles) typed = await readFields(request, MAX_FORM_BYTES);
      const done = await (hasFiles ? submitFiles(desk, request, said, options) : submit(desk, typed, said));
      if (done.question !== undefined) return send(context, questionScreen(desk, done.question, typed), desk);
      const cookie = outcomes.pack(desk.caller.session ?? '', done.lines);
      if (forScript) reply(200, { location: done.location }, { 'set-cookie': cookie });
      else sendNotice(request, response, seeOther(done.location, [cookie]));
    } catch (error) {
      const problem = reportable(error, log);
      const [status, lines] = [problemStatus(problem), [...said, ...linesOf(problem)]];
      if (forScript) reply(status, { lines });
      else send(context, { ...(await screen({ ...desk, typed }, params)), status }, desk, { ok: false, lines });
    }
  }

  const router = new Router();
  router.get(
    '/names/:name/logs/stream',
    signedIn(({ req, res, params, query }, desk) => followLogs(desk, { ...query, ...params }, req, res)),
  );
  router.get(
    '/names/:name/terminal/socket',
    signedIn(async ({ req, res, params }, desk) =>
      isUpgrade(req) ? serveTerminal(desk, params.name ?? '', req, res) : sendNotice(req, res, NOT_FOUND),
    ),
  );
  for (const [path, screen] of Object.entries(SCREENS)) {
    router.get(
      path,
      signedIn(async (context, desk) =>
        send(
          context,
          await screen(desk, context.params),
          desk,
          outcomes.unpack(desk.caller.session ?? '', context.req),
        ),
      ),
    );
    router.post(
      path,
      signedIn((context, desk) => post(context, desk, screen)),
    );
  }
  return router;
}
