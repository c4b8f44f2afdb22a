import type { IncomingMessage } from 'node:http';
import Router from '@koa/router';
import { z } from 'zod';
import type { AbuseReports } from '../../deploy/publish/abuse-reports.js';
import { isCrossOriginRequest } from '../../edge/http/browser-requests.js';
import { type Notice, sendNotice } from '../../edge/http/notice-page.js';
import type { Forwarding } from '../../edge/http/proxy-headers.js';
import type { RouteLocator } from '../../edge/routing/route-locator.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { printable } from '../../lib/text/strings.js';
import { html } from '../../web/html.js';
import type { ApiEndpoint } from './endpoint.js';
import { API_PREFIX } from './rest-routes.js';
import { readSmallBody } from './small-request-body.js';

const MAX_LENGTH = 2000;
export const ABUSE_REPORT_SCHEMA = z.object({
  url: z.string().max(MAX_LENGTH),
  reason: z.string().trim().min(1).max(MAX_LENGTH),
});

export interface AbuseReportRoutesOptions {
  abuseReports: AbuseReports;
  locator: RouteLocator;
  forwarding: Forwarding;
  endpoint: ApiEndpoint;
}

function reportForm(url: string): Notice {
  return {
    status: 200,
    title: 'Report a site',
    text: 'Tell the operator of this server about fraud, malware or other abuse on it.',
    extraText: `POST {"url": "...", "reason": "..."} to ${API_PREFIX}/reports`,
    more: html`<form method="post" action="/report">
    <label for="url">Its address</label>
    <input id="url" name="url" value="${url}" maxlength="${MAX_LENGTH}" required>
    <label for="reason">What is wrong</label>
    <textarea id="reason" name="reason" rows="4" maxlength="${MAX_LENGTH}" required></textarea>
    <button>Send</button>
  </form>`,
  };
}

/** Creates the form and the API route through which anyone can report an abusive site. */
export function abuseReportRoutes({ abuseReports, locator, forwarding, endpoint }: AbuseReportRoutesOptions): Router {
  async function receiveReport(request: IncomingMessage): Promise<void> {
    const { url = '', reason = '' } = ABUSE_REPORT_SCHEMA.safeParse(await readSmallBody(request)).data ?? {};
    const absoluteUrl = /^https?:\/\//i.test(url.trim()) ? url.trim() : `https://${url.trim()}`;
    if (!reason || !URL.canParse(absoluteUrl) || isCrossOriginRequest(request, forwarding.isSecure(request)))
      throw new UsageError({
        message: 'A report needs a url and a reason.',
        fix: `Each can have up to ${MAX_LENGTH} characters.`,
      });
    const { hostname, pathname, href } = new URL(absoluteUrl);
    const report = {
      url: href,
      reason: printable(reason.replace(/\s+/g, ' ')),
      address: forwarding.addressOf(request),
    };
    await abuseReports.report(locator.locate(hostname.replace(/\.$/, ''), pathname)?.route.id, report);
  }

  const router = new Router();
  router.post(
    `${API_PREFIX}/reports`,
    endpoint(({ context }) => receiveReport(context.req).then(() => ({ status: 202, body: { received: true } }))),
  );
  router.get('/report', (context) => {
    context.respond = false;
    sendNotice(context.req, context.res, reportForm(`${context.query.url ?? ''}`.slice(0, MAX_LENGTH)));
  });
  router.post('/report', async (context) => {
    const notice = await receiveReport(context.req).then(
      (): Notice => ({
        status: 200,
        title: 'Thank you',
        text: 'If that address is on this server, its operator will see your report.',
      }),
      (error: unknown) =>
        error instanceof BerthError
          ? { ...reportForm(''), status: 400, text: `${error.message} ${error.fix}` }
          : Promise.reject(error),
    );
    context.respond = false;
    sendNotice(context.req, context.res, notice);
  });
  return router;
}
