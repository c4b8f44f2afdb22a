import type { IncomingMessage } from 'node:http';
import Router from '@koa/router';
import { z } from 'zod';
import { isFromElsewhere } from '../edge/browser-requests.js';
import type { Forwarding } from '../edge/forwarded.js';
import type { Locator } from '../edge/locate.js';
import { type Notice, sendNotice } from '../edge/notice.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { html } from '../lib/html.js';
import { printable } from '../lib/text.js';
import type { Abuse } from '../publish/abuse.js';
import type { Endpoint } from './exchange.js';
import { API } from './routes.js';
import { readSmall } from './small-body.js';

const MAX_LENGTH = 2000;
export const REPORT = z.object({ url: z.string().max(MAX_LENGTH), reason: z.string().trim().min(1).max(MAX_LENGTH) });

export interface ReportOptions {
  abuse: Abuse;
  locator: Locator;
  forwarding: Forwarding;
  endpoint: Endpoint;
}

function form(url: string): Notice {
  return {
    status: 200,
    title: 'Report a site',
    text: 'Tell the operator of this server about fraud, malware or other abuse on it.',
    forPrograms: `POST {"url": "...", "reason": "..."} to ${API}/reports`,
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
export function reportRoutes({ abuse, locator, forwarding, endpoint }: ReportOptions): Router {
  async function take(request: IncomingMessage): Promise<void> {
    const { url = '', reason = '' } = REPORT.safeParse(await readSmall(request)).data ?? {};
    const whole = /^https?:\/\//i.test(url.trim()) ? url.trim() : `https://${url.trim()}`;
    if (!reason || !URL.canParse(whole) || isFromElsewhere(request, forwarding.isSecure(request)))
      throw new UsageError({
        message: 'A report needs a url and a reason.',
        fix: `Each can have ${MAX_LENGTH} characters.`,
      });
    const { hostname, pathname, href } = new URL(whole);
    const about = { url: href, reason: printable(reason.replace(/\s+/g, ' ')), address: forwarding.addressOf(request) };
    await abuse.report(locator.locate(hostname.replace(/\.$/, ''), pathname)?.route.id, about);
  }

  const router = new Router();
  router.post(
    `${API}/reports`,
    endpoint(({ context }) => take(context.req).then(() => ({ status: 202, body: { received: true } }))),
  );
  router.get('/report', (context) => {
    context.respond = false;
    sendNotice(context.req, context.res, form(`${context.query.url ?? ''}`.slice(0, MAX_LENGTH)));
  });
  router.post('/report', async (context) => {
    const notice = await take(context.req).then(
      (): Notice => ({
        status: 200,
        title: 'Thank you',
        text: 'If that address is on this server, its operator will see your report.',
      }),
      (error: unknown) =>
        error instanceof BerthError
          ? { ...form(''), status: 400, text: `${error.message} ${error.fix}` }
          : Promise.reject(error),
    );
    context.respond = false;
    sendNotice(context.req, context.res, notice);
  });
  return router;
}
