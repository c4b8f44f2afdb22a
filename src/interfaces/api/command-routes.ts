import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import Router from '@koa/router';
import type { Command } from '../../commands/framework/command.js';
import { canRunCommand, commandForbiddenError } from '../../commands/framework/execute.js';
import { type Invocation, parseCommand } from '../../commands/framework/parse.js';
import type { Addresses } from '../../config/addresses.js';
import { type Limits, limitsFor } from '../../config/limits.js';
import { readJsonBody } from '../../deploy/publish/payload.js';
import { createSpool, readSpooledBody, type Spool } from '../../deploy/publish/spool.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import { sha256Hex } from '../../lib/secrets.js';
import { decodeUnicode } from '../../lib/text/strings.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import { type ApiAuthenticator, type ApiRequester, authenticateRequest } from './authentication.js';
import type { CommandRunner } from './command-runner.js';
import type { ApiEndpoint, ApiExchange } from './endpoint.js';
import type { ApiOperation, ApiOperations } from './operations.js';
import { requestBodyStream } from './request-body.js';
import type { ApiResponse } from './responses.js';
import { MAX_JSON_BYTES, type PreparedRequest, prepareRestRequest } from './rest-request.js';
import { API_PREFIX, REST_ROUTES } from './rest-routes.js';

export interface CommandRoutesOptions {
  commands: Command[];
  authenticator: ApiAuthenticator;
  commandRunner: CommandRunner;
  operations: ApiOperations;
  endpoint: ApiEndpoint;
  blobs: BlobStore;
  addresses: Addresses;
  /** Whether a site can be published with no account. */
  anonymous: boolean;
  limits: Limits;
}

/** Creates the routes that run commands: the REST routes, `exec`, and the route that polls an operation. */
export function commandRoutes(options: CommandRoutesOptions): Router {
  const { commands, authenticator, commandRunner, operations, endpoint, blobs, addresses, anonymous, limits } = options;

  /**
   * Returns how long to wait for an operation before answering that it is still running. The client can choose with the
   * Prefer header.
   */
  function waitMs({ context }: ApiExchange, defaultSeconds: number): number {
    const prefer = context.get('prefer');
    const seconds = Number(
      /\bwait=(\d{1,6})\b/.exec(prefer)?.[1] ?? (prefer.includes('respond-async') ? 0 : defaultSeconds),
    );
    return Math.min(seconds, limits.apiTime) * 1000;
  }

  function describeOperation({ id, answer, log }: ApiOperation): { url: string; state: string } {
    const summary = { id, url: `${addresses.url()}${API_PREFIX}/operations/${id}`, log };
    if (!answer) return { ...summary, state: 'running' };
    const outcome =
      answer.status < 400
        ? { state: 'succeeded', result: answer.body }
        : { state: 'failed', ...(answer.body as object) };
    return { ...summary, ...outcome };
  }

  /**
   * Runs a request's command. A read is aborted when its client disconnects. A write continues, so that the client can
   * poll for the result.
   */
  async function runCommand(
    exchange: ApiExchange,
    client: ApiRequester,
    prepare: (spool: Spool) => Promise<PreparedRequest>,
  ): Promise<ApiResponse> {
    const { context, requestId, disconnected } = exchange;
    const release = commandRunner.acquire(client);
    const spool = createSpool(blobs, limitsFor(client.caller, limits).push);
    const cleanUp = (): Promise<void> => spool.discard().finally(release);
    let started = false;
    try {
      const {
        invocation,
        callOptions,
        digest,
        formatResponse = (answer: ApiResponse) => answer,
      } = await prepare(spool);
      const log: string[] = [];
      const runJob = (signal?: AbortSignal): Promise<ApiResponse> => {
        started = true;
        const job = { client, invocation, requestId, log, callOptions: { ...callOptions, signal } };
        return commandRunner.run(job).then(async (answer) => {
          await cleanUp().catch(() => {});
          return answer.status < 400 ? formatResponse(answer) : answer;
        });
      };
      // Only a write has a digest. Anything else runs directly, without being tracked as an operation.
      if (digest === undefined) return await runJob(disconnected);
      const key = context.get('idempotency-key') || undefined;
      if (key && !/^[!-~]{1,255}$/.test(key))
        throw new UsageError({
          message: 'An Idempotency-Key has up to 255 printable characters.',
          fix: 'A UUID will do.',
        });
      const request = sha256Hex([context.method, context.url, context.get('if-match'), digest].join('\n'));
      const operation = await operations.start({
        ...client,
        key,
        request,
        waitMs: waitMs(exchange, limits.apiWait),
        log,
        work: runJob,
      });
      if (operation.repeated) context.set('idempotent-replayed', 'true');
      const body = describeOperation(operation);
      return operation.answer ?? { status: 202, body, headers: { location: body.url, 'retry-after': '1' } };
    } finally {
      if (!started) await cleanUp();
    }
  }

  async function prepareExec({ context }: ApiExchange): Promise<PreparedRequest> {
    const body = await createSpool(blobs, MAX_JSON_BYTES).add(requestBodyStream(context.req));
    const isJson = /^\s*\{/.test(`${body.head}`);
    const { command: line, stdin } = isJson
      ? await readJsonBody(body, MAX_JSON_BYTES)
      : { command: decodeUnicode(await buffer(readSpooledBody(body)), 'The command'), stdin: undefined };
    if (typeof line !== 'string' || !['string', 'undefined'].includes(typeof stdin))
      throw new UsageError({
        message: 'That is not a command line.',
        fix: 'Send one as text, or {"command": "...", "stdin": "..."}.',
      });
    const invocation: Invocation = parseCommand(commands, line.trim(), limits.command);
    const callOptions = typeof stdin === 'string' ? { stdin: Readable.from([Buffer.from(stdin)]) } : {};
    return { invocation, callOptions, digest: invocation.command.audit ? body.hash : undefined };
  }

  const router = new Router({ prefix: API_PREFIX });
  router.post(
    '/exec',
    endpoint(async (exchange) =>
      runCommand(exchange, await authenticateRequest(authenticator, exchange), () => prepareExec(exchange)),
    ),
  );
  router.get(
    '/operations/:id',
    endpoint(async (exchange) => {
      const { holder } = await authenticateRequest(authenticator, exchange, { open: anonymous });
      const id = exchange.context.params.id ?? '';
      const operation = /^[\w-]{43}$/.test(id) && (await operations.find(holder, id, waitMs(exchange, 0)));
      if (operation) return { status: 200, body: describeOperation(operation) };
      const fix = 'Use the token that started the operation. Operations are kept for a day.';
      throw new BerthError({ code: 'not_found', message: 'There is no such operation.', fix });
    }),
  );
  for (const route of REST_ROUTES) {
    const command = commands.find(({ name }) => name === route.command);
    if (!command) throw new Error(`there is no command ${route.command}`);
    router[route.method](
      route.path.replace(/\{(\+?)(\w+)\}/g, (_, rest: string, name: string) => `${rest ? '*' : ':'}${name}`),
      endpoint(async (exchange) => {
        const client = await authenticateRequest(authenticator, exchange, {
          open: anonymous && route.id === 'createSite',
          // A client makes one upload call for each file of a site, which would soon exceed the rate limit. Uploads are
          // limited by the storage quota instead.
          counted: route.body !== 'input',
        });
        if (!canRunCommand(command, client.caller)) throw commandForbiddenError(command, client.caller);
        return runCommand(exchange, client, (spool) =>
          prepareRestRequest({ route, command, exchange, client, spool, blobs, limits }),
        );
      }),
    );
  }
  return router;
}
