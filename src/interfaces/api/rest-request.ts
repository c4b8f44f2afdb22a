import type { Command } from '../../commands/framework/command.js';
import type { Invocation } from '../../commands/framework/parse.js';
import { type Limits, limitsFor } from '../../config/limits.js';
import { readJsonBody } from '../../deploy/publish/payload.js';
import { createSpool, type Spool } from '../../deploy/publish/spool.js';
import { UsageError } from '../../lib/errors.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import { parseNamedArguments } from './arguments.js';
import type { ApiRequester } from './authentication.js';
import type { CommandJob } from './command-runner.js';
import { type ApiExchange, downloadTo } from './endpoint.js';
import { createPaginator } from './pagination.js';
import { type ReceivedBody, receiveFiles, requestBodyStream } from './request-body.js';
import type { ApiResponse } from './responses.js';
import type { RestRoute } from './rest-routes.js';

/**
 * The size limit for a body that does not contain files. It is small enough that such a body is always kept in memory.
 */
export const MAX_JSON_BYTES = 1e6;

/** A request that has been parsed and is ready to run. */
export interface PreparedRequest {
  invocation: Invocation;
  callOptions: CommandJob['callOptions'];
  /**
   * A hash of the body, used to recognise a retried request. It is undefined for reads and uploads, which are not
   * tracked as operations and so cannot be polled.
   */
  digest?: string;
  /** Converts the command's result to the route's response. */
  formatResponse?(answer: ApiResponse): ApiResponse;
}

interface Options {
  route: RestRoute;
  command: Command;
  exchange: ApiExchange;
  client: ApiRequester;
  spool: Spool;
  blobs: BlobStore;
  limits: Limits;
}

/**
 * Returns the size of an uploaded file and the offset of this chunk, from Content-Range or else from Content-Length.
 */
function uploadRangeOf({ context }: ApiExchange): { size: string; offset: string } {
  const [range, length] = [context.get('content-range'), context.get('content-length')];
  const [, offset = '0', size = range ? '' : length] = /^bytes (\d+)-\d+\/(\d+)$/.exec(range) ?? [];
  if (size) return { size, offset };
  const fix = "Send Content-Length for a whole file, or 'Content-Range: bytes FIRST-LAST/SIZE' for part of one.";
  throw new UsageError({ message: 'The size of the file is not known.', fix });
}

async function receiveBody(
  { route, exchange, client, spool, blobs, limits }: Options,
  as: unknown,
): Promise<ReceivedBody> {
  const { req: request } = exchange.context;
  if (route.body === 'files')
    return receiveFiles(request, typeof as === 'string' ? as : undefined, spool, limitsFor(client.caller, limits));
  if (route.method === 'get' || route.body === 'input') return { fields: {}, digest: '' };
  const body = await createSpool(blobs, MAX_JSON_BYTES).add(requestBodyStream(request));
  const fields = body.size > 0 ? await readJsonBody(body, MAX_JSON_BYTES) : {};
  return { fields: route.body ? { [route.body.pairs]: fields } : fields, digest: body.hash };
}

function createResponseFormatter(
  { route, exchange }: Options,
  ignoredName: boolean,
): (answer: ApiResponse) => ApiResponse {
  const page = route.pageKey && createPaginator(exchange.context.query, route.pageKey as (item: unknown) => string);
  return ({ body }) => {
    if (page) return { status: 200, body: page((body as never[]).filter(route.filter ?? Boolean)) };
    const result = (body ?? {}) as {
      commit?: string;
      liveRelease?: { commit: string };
      created?: boolean;
      warnings?: string[];
    };
    if (ignoredName)
      result.warnings?.push('Without an account the name is generated. Claim the site, and then rename it.');
    const commit = result.commit ?? result.liveRelease?.commit;
    return {
      status: route.creates || result.created ? 201 : 200,
      body,
      headers: commit ? { etag: `"${commit}"` } : undefined,
    };
  };
}

/** Parses a REST request into an invocation of its command. */
export async function prepareRestRequest(options: Options): Promise<PreparedRequest> {
  const { route, command, exchange, client } = options;
  const { params, query: fullQuery, req: request } = exchange.context;
  const { limit: _, cursor: __, ...unpaged } = fullQuery;
  const query = route.pageKey ? unpaged : fullQuery;
  const {
    sent: payload,
    fields,
    digest,
  } = await receiveBody(options, params.as ?? query.as ?? query.path ?? query.filename);
  const given: Record<string, unknown> = { ...query, ...fields };
  const ignoredName = client.caller.anonymous === true && !client.caller.onlyApp && given.name !== undefined;
  if (ignoredName) delete given.name;

  const ifMatch = 'ifMatch' in command.args.shape && request.headers['if-match'];
  const fixedArguments = {
    ...route.fixed,
    ...params,
    ...(ifMatch && { ifMatch }),
    ...(route.body === 'input' && uploadRangeOf(exchange)),
  };
  const args = parseNamedArguments(command, given, fixedArguments);
  const callOptions = {
    payload,
    stdin: route.body === 'input' ? requestBodyStream(request) : undefined,
    download: route.answer === 'bytes' ? downloadTo(exchange) : undefined,
  };
  return {
    invocation: { command, args, yes: true, json: true, kind: route.kind },
    callOptions,
    digest: route.method === 'get' || route.body === 'input' ? undefined : digest,
    formatResponse: createResponseFormatter(options, ignoredName),
  };
}
