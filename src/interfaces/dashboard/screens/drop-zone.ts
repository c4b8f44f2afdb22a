import { type Html, html } from '../../../web/html.js';
import { hiddenInput } from '../ui/form.js';
import { canOfferCommand, type PageContext } from '../ui/page-context.js';

/**
 * Renders an upload area that publishes files to the site `name`, or to a new site if no name is given. Returns false
 * if the user may not publish. Without JavaScript it works as a plain file form.
 */
export function dropZone(page: PageContext, name?: string): Html | false {
  const targetFields = name
    ? hiddenInput('name', name)
    : html`${hiddenInput('new', 'true')}<div class="fields"><label>Name<input name="name" placeholder="Generated if empty" autocomplete="off" autocapitalize="off" spellcheck="false"></label>
<label class="tick"><input type="checkbox" name="private" value="true"> Private</label></div>`;
  return (
    canOfferCommand(page, 'publish') &&
    html`<form class="upload" method="post" action="${page.url.pathname}" enctype="multipart/form-data">
${hiddenInput('_command', 'publish')}${hiddenInput('_next', '/names/:name')}${targetFields}
<div class="drop"><p><b>Drop a folder, a zip or any files here</b></p>
<div class="buttons"><label class="button">Choose files<input type="file" name="file" multiple></label>
<label class="button">Choose a folder<input type="file" name="file" webkitdirectory></label>
<noscript><button class="primary">Publish</button></noscript></div>
<progress aria-label="Upload" hidden></progress><p class="quiet" role="status"></p></div>
<div class="outcome bad" role="alert" hidden><pre tabindex="0"></pre></div></form>`
  );
}
