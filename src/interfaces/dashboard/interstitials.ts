/** The error and confirmation pages, which are shown instead of the requested page. */
import type { BerthError } from '../../lib/errors.js';
import { httpStatusOf } from '../../lib/errors.js';
import { html } from '../../web/html.js';
import { hiddenInput } from './ui/form.js';
import type { Screen } from './ui/layout.js';
import type { PageContext } from './ui/page-context.js';

export function errorScreen(problem: BerthError, prefix: string): Screen {
  const status = httpStatusOf(problem);
  // The standard advice for a 404 is about SSH keys, which does not apply in a browser.
  const [message, ...advice] = status === 404 ? [problem.message, 'Check the address.'] : problem.lines(prefix);
  return {
    status,
    title: status === 404 ? 'Not found' : status === 403 ? 'Not allowed' : 'That did not work',
    main: html`<section class="card"><p>${message}</p>${advice.map((line) => html`<p class="quiet">${line}</p>`)}
<p><a class="button" href="/">Back to your projects</a></p></section>`,
  };
}

/** Renders a confirmation page, whose button submits the same form again with `_yes` set. */
export function confirmationScreen({ url }: PageContext, question: string, fields: URLSearchParams): Screen {
  const here = url.pathname + url.search;
  return {
    title: 'Are you sure?',
    main: html`<section class="card"><p>${question}</p>
<form class="buttons" method="post" action="${here}">${[...fields].map(([name, value]) => hiddenInput(name, value))}${hiddenInput('_yes', 'true')}
<button class="danger solid">Go ahead</button><a class="button" href="${here}">Cancel</a></form></section>`,
  };
}
