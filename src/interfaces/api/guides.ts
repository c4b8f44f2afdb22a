import { readFileSync } from 'node:fs';
import Router from '@koa/router';
import type { Command } from '../../commands/framework/command.js';
import type { Addresses } from '../../config/addresses.js';
import type { Limits } from '../../config/limits.js';
import { sendNotice } from '../../edge/http/notice-page.js';
import { packagePath } from '../../lib/fs/files.js';
import { formatBytes, formatDuration } from '../../lib/text/units.js';
import { type Html, html } from '../../web/html.js';
import { buildOpenApiDocument, type OpenApiDocument, type OperationObject } from './openapi.js';

export interface GuideOptions {
  commands: Command[];
  addresses: Addresses;
  anonymous: boolean;
  limits: Limits;
}

type ListedOperation = OperationObject & { line: string };

const readTemplate = (name: string): string => readFileSync(packagePath('templates/guides', name), 'utf8');

function operationsOf({ paths }: OpenApiDocument): ListedOperation[] {
  return Object.entries(paths).flatMap(([path, item]) =>
    Object.entries(item).map(([method, operation]) => ({ ...operation, line: `${method.toUpperCase()} ${path}` })),
  );
}

/** Lists the parameters that an operation accepts by name, in the query or in a JSON body. */
function inputsOf({ parameters, requestBody }: OperationObject): [name: string, description: string][] {
  const properties = (requestBody?.content['application/json']?.schema.properties ?? {}) as Record<
    string,
    { description?: string }
  >;
  const all = [
    ...parameters.filter((each) => each.in === 'query'),
    ...Object.entries(properties).map(([name, each]) => ({ name, ...each })),
  ];
  return [...new Map(all.map(({ name, description = '' }) => [name, description]))];
}

const scopeOf = ({ security: [first] }: OperationObject): string =>
  first ? (first.token?.[0] ?? 'any token') : 'no token';

function renderGuide(document: OpenApiDocument, { addresses, anonymous, limits }: GuideOptions): string {
  const routes = operationsOf(document).map((each) => {
    const inputs = inputsOf(each).map(([name]) => name);
    return `- \`${each.line}\` [${scopeOf(each)}] ${each.summary}.${inputs.length > 0 ? ` Takes: ${inputs.join(', ')}.` : ''}`;
  });
  const values: Record<string, string> = {
    ...{ url: addresses.url(), ssh: addresses.ssh().trim(), routes: routes.join('\n'), wait: `${limits.apiWait}` },
    ...{ upload: formatBytes(limits.push), json: formatBytes(limits.json), calls: `${limits.apiCalls}` },
    ...{ anonymousSite: formatBytes(limits.anonymousSite), anonymousTime: formatDuration(limits.anonymousTime) },
    trust:
      addresses.domain === 'localhost'
        ? `\nThis server has a CA of its own. Give curl \`--cacert\` with the \`ca.pem\` in its data folder, or use ${addresses.origin('localhost', false)} and plain HTTP for sites too.\n`
        : '',
  };
  return readTemplate('llms.md')
    .replace(
      '{{anonymous}}',
      anonymous ? readTemplate('anonymous.md') : 'This server does not take sites without an account.\n',
    )
    .replace(/\{\{(\w+)\}\}/g, (_, name: string) => values[name] ?? '');
}

function renderReference(document: OpenApiDocument): Html {
  const all = operationsOf(document);
  const entry = (each: ListedOperation): Html => html`<h3 id="${each.operationId}"><code>${each.line}</code></h3>
  <p>${each.summary}. Scope: ${scopeOf(each)}.${each.requestBody && ` Body: ${Object.keys(each.requestBody.content).join(', ')}.`}</p>
  <dl>${[
    ...inputsOf(each),
    ...each.parameters
      .filter(({ name }) => ['If-Match', 'Content-Range'].includes(name))
      .map(({ name, description }) => [name, description]),
  ].map(([name, description]) => html`<dt><code>${name}</code></dt><dd>${description}</dd>`)}</dl>`;
  const groups = [...new Set(all.map(({ tags }) => tags[0]))];
  return html`<p>Start with <a href="/llms.txt">the guide</a>. <a href="/openapi.json">openapi.json</a> has the response schemas.</p>
  <nav>${groups.map((group) => html`<a href="#${group}">${group}</a> `)}</nav>
  ${groups.map((group) => html`<h2 id="${group}">${group}</h2>${all.filter(({ tags }) => tags[0] === group).map(entry)}`)}`;
}

/**
 * Creates the routes that document the API for programs, people and agents. All of them are generated from the route
 * table.
 */
export function guideRoutes(options: GuideOptions): Router {
  let cached: OpenApiDocument | undefined;
  // The document is built on the first request, because it contains the server's URL, whose port is not known until the
  // server is listening.
  const document = (): OpenApiDocument => (cached ??= buildOpenApiDocument(options));
  const router = new Router();
  router.get('/openapi.json', (context) => {
    context.set('access-control-allow-origin', '*');
    context.body = document();
  });
  router.get('/llms.txt', (context) => {
    context.type = 'text/plain';
    context.body = renderGuide(document(), options);
  });
  router.get('/skill/SKILL.md', (context) => {
    context.type = 'text/markdown';
    context.body =
      readTemplate('skill.md').replaceAll('{{domain}}', options.addresses.domain) + renderGuide(document(), options);
  });
  router.get(['/api', '/api/v1'], (context) => {
    context.respond = false;
    const text = "Send 'Authorization: Bearer TOKEN'. Parameters go in the query, or in a JSON body. For a token:";
    const command = `${options.addresses.ssh()}token create --scope read,deploy`;
    sendNotice(context.req, context.res, {
      status: 200,
      title: 'The Berth API',
      text,
      command,
      more: renderReference(document()),
      extraText: 'See /llms.txt and /openapi.json.',
    });
  });
  return router;
}
