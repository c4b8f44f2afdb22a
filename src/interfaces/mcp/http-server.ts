import { Readable } from 'node:stream';
import Router from '@koa/router';
import type { Logger } from 'pino';
import type { Command } from '../../commands/framework/command.js';
import { canRunCommand } from '../../commands/framework/execute.js';
import type { Addresses } from '../../config/addresses.js';
import { type Limits, limitsFor } from '../../config/limits.js';
import { parseFileList } from '../../deploy/publish/file-list.js';
import { readJsonBody } from '../../deploy/publish/payload.js';
import { createSpool } from '../../deploy/publish/spool.js';
import { packageVersion } from '../../lib/fs/files.js';
import { toUserError } from '../../lib/user-errors.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import { parseNamedArguments } from '../api/arguments.js';
import { type ApiAuthenticator, type ApiRequester, authenticateRequest } from '../api/authentication.js';
import type { CommandRunner } from '../api/command-runner.js';
import type { ApiEndpoint, ApiExchange } from '../api/endpoint.js';
import { requestBodyStream } from '../api/request-body.js';
import { type ApiResponse, errorResponse } from '../api/responses.js';
import { MCP_INSTRUCTIONS, MCP_TOOLS, type McpTool, toolAnnotations, toToolResult } from './tools.js';

export interface McpOptions {
  commands: Command[];
  authenticator: ApiAuthenticator;
  commandRunner: CommandRunner;
  endpoint: ApiEndpoint;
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
  authenticator,
  commandRunner,
  endpoint,
  blobs,
  addresses,
  limits,
  log,
}: McpOptions): Router {
  async function callTool(
    tool: McpTool,
    command: Command,
    input: Record<string, unknown>,
    client: ApiRequester,
    { requestId, disconnected }: ApiExchange,
  ): Promise<ApiResponse> {
    try {
      const { files, stdin, ...toolArgs } = input;
      const invocation = {
        command,
        args: parseNamedArguments(command, toolArgs, {}),
        yes: true,
        json: true,
        kind: tool.kind,
      };
      const callOptions = {
        payload: files === undefined ? undefined : { files: parseFileList(files, limits.files) },
        stdin: typeof stdin === 'string' ? Readable.from([Buffer.from(stdin)]) : undefined,
        // If the client disconnects, only a long-running command is cancelled. Other commands finish, even though the
        // client can never fetch their result, so that a publish is never left half done.
        signal: command.longRunning ? disconnected : undefined,
      };
      return await commandRunner.run({ client, invocation, requestId, via: 'mcp', callOptions });
    } catch (error) {
      return errorResponse(toUserError(error, log, requestId), { requestId, prefix: addresses.ssh() });
    }
  }

  async function serve(exchange: ApiExchange, client: ApiRequester, body: unknown): Promise<void> {
    // Import these lazily, because they are slow to load and many servers never get an MCP request.
    const [{ createMcpHandler, McpServer }, { toNodeHandler }] = await Promise.all([
      import('@modelcontextprotocol/server'),
      import('@modelcontextprotocol/node'),
    ]);
    const handler = createMcpHandler(() => {
      const server = new McpServer(
        { name: 'berth', version: packageVersion() },
        { instructions: MCP_INSTRUCTIONS, capabilities: { tools: { listChanged: false } } },
      );
      for (const tool of MCP_TOOLS) {
        const command = commands.find(({ name }) => name === tool.command);
        if (!command || !canRunCommand(command, client.caller, tool.kind)) continue;
        const { title, description, input: inputSchema } = tool;
        server.registerTool(
          tool.name,
          { title, description, inputSchema, annotations: toolAnnotations(tool) },
          async (input) => {
            const answer = await callTool(tool, command, input, client, exchange);
            return toToolResult(answer.status >= 400, answer.body);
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
      const client = await authenticateRequest(authenticator, exchange);
      const releaseSlot = commandRunner.acquire(client);
      const maxBytes = limitsFor(client.caller, limits).json;
      const spool = createSpool(blobs, maxBytes);
      try {
        await serve(exchange, client, await readJsonBody(await spool.add(requestBodyStream(context.req)), maxBytes));
        return undefined;
      } finally {
        await spool.discard().finally(releaseSlot);
      }
    }),
  );
  return router;
}
