import Router, { type RouterContext, type RouterMiddleware } from '@koa/router';
import type { Logger } from 'pino';
import type { Limits } from '../../config/limits.js';
import { CROSS_ORIGIN_REFUSED } from '../../edge/auth/access-pages.js';
import { isCrossOriginRequest } from '../../edge/http/browser-requests.js';
import { markAwaitingUpstream } from '../../edge/http/idle-timeout.js';
import { NOT_FOUND, seeOther, sendNotice } from '../../edge/http/notice-page.js';
import { isUpgrade } from '../../edge/http/request-lifecycle.js';
import type { BerthError } from '../../lib/errors.js';
import { httpStatusOf } from '../../lib/errors.js';
import { toUserError } from '../../lib/user-errors.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import type { Vault } from '../../storage/db/vault.js';
import { sendPage } from '../../web/page.js';
import type { ApiAuthenticator, ApiRequester } from '../api/authentication.js';
import { contentTypeOf } from '../api/request-body.js';
import { readFormFields } from '../api/small-request-body.js';
import { CLEAR_FLASH_COOKIE, createFlashMessages } from './flash-messages.js';
import { confirmationScreen, errorScreen } from './interstitials.js';
import { followLogs } from './log-stream.js';
import { SCREENS } from './screens/screens.js';
import { welcomeNotice, welcomeScreen } from './screens/welcome.js';
import { authenticateBrowser, type SessionAuthOptions } from './session-auth.js';
import { submitForm } from './submit-form.js';
import { serveTerminal } from './terminal.js';
import { renderDashboardLayout, type Screen, type ScreenRenderer } from './ui/layout.js';
import { createPageContext, type FormOutcome, type PageContext, type PageContextOptions } from './ui/page-context.js';
import { submitUploadForm } from './upload.js';

/** The size limit for a form, which is large enough for all of an app's environment variables after URL encoding. */
const MAX_FORM_BYTES = 1e6;
/**
 * These headers stop a tenant's page from getting a reference to a dashboard window, whichever of the two opens the
 * other.
 */
const ISOLATION_HEADERS = {
  'cross-origin-opener-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
};

export interface DashboardOptions extends PageContextOptions, SessionAuthOptions {
  authenticator: ApiAuthenticator;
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
  const { authenticator, commandRunner, forwarding, addresses, log } = options;
  const flash = createFlashMessages(options);
  const linesOf = (problem: BerthError): string[] => problem.lines(addresses.ssh());

  function send({ req, res, path }: RouterContext, screen: Screen, page?: PageContext, outcome?: FormOutcome): void {
    const headers = { ...ISOLATION_HEADERS, ...(outcome?.ok && { 'set-cookie': CLEAR_FLASH_COOKIE }) };
    sendPage(req, res, { ...renderDashboardLayout(screen, { caller: page?.caller, path, outcome }), headers });
  }

  function sendSignedOut(context: RouterContext): void {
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
  function isCrossSite({ req: request, method, headers }: RouterContext): boolean {
    const needsOrigin = method === 'POST' || headers.upgrade !== undefined;
    return isCrossOriginRequest(request, forwarding.isSecure(request)) || (needsOrigin && headers.origin === undefined);
  }

  async function admit(client: ApiRequester): Promise<() => void> {
    const { refusal } = await authenticator.count(client);
    if (refusal) throw refusal;
    return commandRunner.acquire(client);
  }

  /**
   * Wraps a dashboard handler to refuse cross-site requests, require a session, apply the rate limits and show errors
   * as a page.
   */
  function requireSession(serve: (context: RouterContext, page: PageContext) => Promise<void>): RouterMiddleware {
    return async (context) => {
      context.respond = false;
      if (isCrossSite(context)) return sendNotice(context.req, context.res, CROSS_ORIGIN_REFUSED);
      const client = await authenticateBrowser(options, context.req);
      if (!client) return sendSignedOut(context);
      const page = createPageContext(options, client, new URL(context.url, addresses.url()));
      const doneWaiting = markAwaitingUpstream(context.req);
      try {
        const release = await admit(client);
        await serve(context, page).finally(release);
      } catch (error) {
        send(context, errorScreen(toUserError(error, log), addresses.ssh()), page);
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
  async function handleForm(context: RouterContext, page: PageContext, screen: ScreenRenderer): Promise<void> {
    const { req: request, res: response, params } = context;
    const wantsJson = context.get('accept') === 'application/json';
    const reply = (status: number, body: object, headers = {}): void =>
      void response.writeHead(status, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(body));
    const progressLines: string[] = [];
    let submitted = new URLSearchParams();
    try {
      const hasFiles = contentTypeOf(request) === 'multipart/form-data';
      if (!hasFiles) submitted = await readFormFields(request, MAX_FORM_BYTES);
      const result = await (hasFiles
        ? submitUploadForm(page, request, progressLines, options)
        : submitForm(page, submitted, progressLines));
      if (result.question !== undefined)
        return send(context, confirmationScreen(page, result.question, submitted), page);
      const cookie = flash.pack(page.caller.session ?? '', result.lines);
      if (wantsJson) reply(200, { location: result.location }, { 'set-cookie': cookie });
      else sendNotice(request, response, seeOther(result.location, [cookie]));
    } catch (error) {
      const problem = toUserError(error, log);
      const [status, lines] = [httpStatusOf(problem), [...progressLines, ...linesOf(problem)]];
      if (wantsJson) reply(status, { lines });
      else send(context, { ...(await screen({ ...page, submitted }, params)), status }, page, { ok: false, lines });
    }
  }

  const router = new Router();
  router.get(
    '/names/:name/logs/stream',
    requireSession(({ req, res, params, query }, page) => followLogs(page, { ...query, ...params }, req, res)),
  );
  router.get(
    '/names/:name/terminal/socket',
    requireSession(async ({ req, res, params }, page) =>
      isUpgrade(req) ? serveTerminal(page, params.name ?? '', req, res) : sendNotice(req, res, NOT_FOUND),
    ),
  );
  for (const [path, screen] of Object.entries(SCREENS)) {
    router.get(
      path,
      requireSession(async (context, page) =>
        send(context, await screen(page, context.params), page, flash.unpack(page.caller.session ?? '', context.req)),
      ),
    );
    router.post(
      path,
      requireSession((context, page) => handleForm(context, page, screen)),
    );
  }
  return router;
}
