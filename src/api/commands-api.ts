import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import Router from '@koa/router';
import type { BlobStore } from '../blobs/store.js';
import type { Command } from '../commands/command.js';
import { mayRun, refusal } from '../commands/execute.js';
import { type Invocation, parseCommand } from '../commands/parse.js';
import type { Addresses } from '../lib/addresses.js';
import { BerthError, UsageError } from '../lib/errors.js';
import { type Limits, limitsFor } from '../lib/limits.js';
import { hashOf } from '../lib/secrets.js';
import { decodeUnicode } from '../lib/text.js';
import { readJson } from '../publish/sent.js';
import { createSpool, read, type Spool } from '../publish/spool.js';
import { bodyOf } from './bodies.js';
import { admit, type Callers, type Client } from './callers.js';
import type { Endpoint, Exchange } from './exchange.js';
import type { Operation, Operations } from './operations.js';
import type { Answer } from './problems.js';
import { MAX_JSON_BYTES, type Prepared, prepareRoute } from './rest.js';
import { API, ROUTES } from './routes.js';
import type { CommandRunner } from './run-command.js';

export interface CommandsApiOptions {
  commands: Command[];
  callers: Callers;
  commandRunner: CommandRunner;
  operations: Operations;
  endpoint: Endpoint;
  blobs: BlobStore;
  addresses: Addresses;
  /** Whether a site can be published with no account. */
  anonymous: boolean;
  limits: Limits;
}

/** Creates the routes that run commands: the REST routes, `exec`, and the route that polls an operation. */
export function commandRoutes(options: CommandsApiOptions): Router {
  const { commands, callers, commandRunner, operations, endpoint, blobs, addresses, anonymous, limits } = options;

  function waitMs({ context }: Exchange, usual: number): number {
    const prefer = context.get('prefer');
    const seconds = Number(/\bwait=(\d{1,6})\b/.exec(prefer)?.[1] ?? (prefer.includes('respond-async') ? 0 : usual));
    return Math.min(seconds, limits.apiTime) * 1000;
  }

  function describe({ id, answer, log }: Operation): { url: string; state: string } {
    const about = { id, url: `${addresses.url()}${API}/operations/${id}`, log };
    if (!answer) return { ...about, state: 'running' };
    const outcome =
      answer.status < 400
        ? { state: 'succeeded', result: answer.body }
        : { state: 'failed', ...(answer.body as object) };
    return { ...about, ...outcome };
  }

  /**
   * Runs a request's command. A read is aborted when its client disconnects. A write continues, so that the client can
   * poll for the result.
   */
  async function perform(
    exchange: Exchange,
    client: Client,
    prepare: (spool: Spool) => Promise<Prepared>,
  ): Promise<Answer> {
    const { context, requestId, left } = exchange;
    const leave = commandRunner.enter(client);
    const spool = createSpool(blobs, limitsFor(client.caller, limits).push);
    const cleanUp = (): Promise<void> => spool.discard().finally(leave);
    let started = false;
    try {
      const { invocation, lent, digest, shape = (answer: Answer) => answer } = await prepare(spool);
      const log: string[] = [];
      const work = (signal?: AbortSignal): Promise<Answer> => {
        started = true;
        const job = { client, invocation, requestId, log, lent: { ...lent, signal } };
        return commandRunner.run(job).then(async (answer) => {
          await cleanUp().catch(() => {});
          return answer.status < 400 ? shape(answer) : answer;
        });
      };
      if (digest === undefined) return await work(left);
      const key = context.get('idempotency-key') || undefined;
      if (key && !/^[!-~]{1,255}$/.test(key))
        throw new UsageError({
          message: 'An Idempotency-Key has up to 255 printable characters.',
          fix: 'A UUID will do.',
        });
      const request = hashOf([context.method, context.url, context.get('if-match'), digest].join('\n'));
      const operation = await operations.start({
        ...client,
        key,
        request,
        waitMs: waitMs(exchange, limits.apiWait),
        log,
        work,
      });
      if (operation.repeated) context.set('idempotent-replayed', 'true');
      const body = describe(operation);
      return operation.answer ?? { status: 202, body, headers: { location: body.url, 'retry-after': '1' } };
    } finally {
      if (!started) await cleanUp();
    }
  }

  async function prepareLine({ context }: Exchange): Promise<Prepared> {
    const body = await createSpool(blobs, MAX_JSON_BYTES).take(bodyOf(context.req));
    const isJson = /^\s*\{/.test(`${body.head}`);
    const { command: line, stdin } = isJson
      ? await readJson(body, MAX_JSON_BYTES)
      : { command: decodeUnicode(await buffer(read(body)), 'The command'), stdin: undefined };
    if (typeof line !== 'string' || !['string', 'undefined'].includes(typeof stdin))
      throw new UsageError({
        message: 'That is not a command line.',
        fix: 'Send one as text, or {"command": "...", "stdin": "..."}.',
      });
    const invocation: Invocation = parseCommand(commands, line.trim(), limits.command);
    const lent = typeof stdin === 'string' ? { stdin: Readable.from([Buffer.from(stdin)]) } : {};
    return { invocation, lent, digest: invocation.command.audit ? body.hash : undefined };
  }

  const router = new Router({ prefix: API });
  router.post(
    '/exec',
    endpoint(async (exchange) => perform(exchange, await admit(callers, exchange), () => prepareLine(exchange))),
  );
  router.get(
    '/operations/:id',
    endpoint(async (exchange) => {
      const { holder } = await admit(callers, exchange, { open: anonymous });
      const id = exchange.context.params.id ?? '';
      const found = /^[\w-]{43}$/.test(id) && (await operations.find(holder, id, waitMs(exchange, 0)));
      if (found) return { status: 200, body: describe(found) };
      const fix = 'Use the token that started the operation. Operations are kept for a day.';
      throw new BerthError({ code: 'not_found', message: 'There is no such operation.', fix });
    }),
  );
  for (const route of ROUTES) {
    const command = commands.find(({ name }) => name === route.command);
    if (!command) throw new Error(`there is no command ${route.command}`);
    router[route.method](
      route.path.replace(/\{(\+?)(\w+)\}/g, (_, rest: string, name: string) => `${rest ? '*' : ':'}${name}`),
      endpoint(async (exchange) => {
        const client = await admit(callers, exchange, {
          open: anonymous && route.id === 'createSite',
          // Uploading a site takes one call for each file, so these calls are limited by storage instead.
          counted: route.body !== 'input',
        });
        if (!mayRun(command, client.caller)) throw refusal(command, client.caller);
        return perform(exchange, client, (spool) =>
          prepareRoute({ route, command, exchange, client, spool, blobs, limits }),
        );
      }),
    );
  }
  return router;
}
