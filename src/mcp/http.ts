import { Readable } from 'node:stream';
import Router from '@koa/router';
import type { Logger } from 'pino';
import { argumentsFor } from '../api/arguments.js';
import { bodyOf } from '../api/bodies.js';
import { admit, type Callers, type Client } from '../api/callers.js';
import type { Endpoint, Exchange } from '../api/exchange.js';
import { type Answer, problemAnswer } from '../api/problems.js';
import type { CommandRunner } from '../api/run-command.js';
import type { BlobStore } from '../blobs/store.js';
import type { Command } from '../commands/command.js';
import { mayRun } from '../commands/execute.js';
import type { Addresses } from '../lib/addresses.js';
import { packageVersion } from '../lib/files.js';
import { type Limits, limitsFor } from '../lib/limits.js';
import { reportable } from '../lib/report.js';
import { parseFileList } from '../publish/file-list.js';
import { readJson } from '../publish/sent.js';
import { createSpool } from '../publish/spool.js';
import { annotationsOf, INSTRUCTIONS, resultOf, TOOLS, type Tool } from './tools.js';

export interface McpOptions {
  commands: Command[];
  callers: Callers;
  commandRunner: CommandRunner;
  endpoint: Endpoint;
  blobs: BlobStore;
  addresses: Addresses;
  limits: Limits;
  log: Logger;
}

/**
 * Returns the route that serves MCP over streamable HTTP. It is stateless: each request gets a new MCP server with the
 * tools that its token may use.
 */
export function mcpRoutes({
  commands,
  callers,
  commandRunner,
  endpoint,
  blobs,
  addresses,
  limits,
  log,
}: McpOptions): Router {
  async function call(
    tool: Tool,
    command: Command,
    input: Record<string, unknown>,
    client: Client,
    { requestId, left }: Exchange,
  ): Promise<Answer> {
    try {
      const { files, stdin, ...given } = input;
      const invocation = { command, args: argumentsFor(command, given, {}), yes: true, json: true, kind: tool.kind };
      const lent = {
        sent: files === undefined ? undefined : { files: parseFileList(files, limits.files) },
        stdin: typeof stdin === 'string' ? Readable.from([Buffer.from(stdin)]) : undefined,
        // An MCP client cannot fetch a result later. Even so, a disconnect cancels only long-running commands, so that
        // a publish is never left half done.
        signal: command.endless ? left : undefined,
      };
      return await commandRunner.run({ client, invocation, requestId, door: 'mcp', lent });
    } catch (error) {
      return problemAnswer(reportable(error, log, requestId), { requestId, prefix: addresses.ssh() });
    }
  }

  async function serve(exchange: Exchange, client: Client, body: unknown): Promise<void> {
    // Import these lazily, because they are slow to load and many servers never get an MCP request.
    const [{ createMcpHandler, McpServer }, { toNodeHandler }] = await Promise.all([
      import('@modelcontextprotocol/server'),
      import('@modelcontextprotocol/node'),
    ]);
    const handler = createMcpHandler(() => {
      const server = new McpServer(
        { name: 'berth', version: packageVersion() },
        { instructions: INSTRUCTIONS, capabilities: { tools: { listChanged: false } } },
      );
      for (const tool of TOOLS) {
        const command = commands.find(({ name }) => name === tool.command);
        if (!command || !mayRun(command, client.caller, tool.kind)) continue;
        const { title, description, input: inputSchema } = tool;
        server.registerTool(
          tool.name,
          { title, description, inputSchema, annotations: annotationsOf(tool) },
          async (input) => {
            const answer = await call(tool, command, input, client, exchange);
            return resultOf(answer.status >= 400, answer.body);
          },
        );
      }
      return server;
    });
    const fetch: typeof handler.fetch = async (...request) => {
      const response = await handler.fetch(...request);
      // HTTP/2 forbids the Connection header (RFC 9113, section 8.2.2), and Node would print a warning into the log.
      response.headers.delete('connection');
      return response;
    };
    await toNodeHandler({ fetch })(exchange.context.req, exchange.context.res, body).finally(handler.close);
  }

  const router = new Router();
  router.post(
    '/mcp',
    endpoint(async (exchange) => {
      const { context } = exchange;
      const client = await admit(callers, exchange);
      const leave = commandRunner.enter(client);
      const most = limitsFor(client.caller, limits).json;
      const spool = createSpool(blobs, most);
      try {
        await serve(exchange, client, await readJson(await spool.take(bodyOf(context.req)), most));
        return undefined;
      } finally {
        await spool.discard().finally(leave);
      }
    }),
  );
  return router;
}
