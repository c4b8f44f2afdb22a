import { realpath } from 'node:fs/promises';
import { resolve } from 'node:path';
import { Client, StreamableHTTPClientTransport } from '@modelcontextprotocol/client';
import { type CallToolResult, Server, type Tool } from '@modelcontextprotocol/server';
import { serveStdio } from '@modelcontextprotocol/server/stdio';
import { fetch } from 'undici';
import { z } from 'zod';
import { MCP_INSTRUCTIONS, PUBLISH_TOOL_OPTIONS, toolAnnotations, toToolResult } from '../../interfaces/mcp/tools.js';
import { BerthError, errorMessage, UsageError } from '../../lib/errors.js';
import { ifPresent, packageVersion } from '../../lib/fs/files.js';
import { createApiClient } from './api-client.js';
import { chooseServer } from './profile.js';
import { openPublisher } from './publisher.js';

/** The client-side timeout of a tool call. The server enforces its own, shorter limit. */
const CALL_TIMEOUT_MS = 86_400_000;

const PUBLISH_FOLDER_INPUT = z.strictObject({
  path: z.string().meta({ description: 'A folder or file on this computer' }),
  ...PUBLISH_TOOL_OPTIONS,
});

function publishFolderTool(root: string): Tool {
  return {
    name: 'publish_folder',
    title: 'Publish a local folder',
    description: `Publishes a folder or file under ${root} to a public HTTPS URL, replacing all of the site's files. Only changed files are uploaded, and files that match .gitignore or .berthignore are skipped. With no name, it publishes to the same site as last time for that path. Prefer this to publish for files that are on disk.`,
    inputSchema: z.toJSONSchema(PUBLISH_FOLDER_INPUT) as Tool['inputSchema'],
    annotations: toolAnnotations({ effect: 'destroys' }),
  };
}

/**
 * Serves MCP on standard input and output. It forwards the Berth server's tools, and adds one that publishes local
 * files.
 */
export async function serveMcp(flags: { server?: string; root: string }): Promise<void> {
  const { env } = process;
  const server = await chooseServer(env, flags.server);
  const root = await ifPresent(realpath(flags.root));
  if (!server.token)
    throw new UsageError({
      message: `There is no token for ${server.url}.`,
      fix: "Run 'berth login', or set BERTH_TOKEN.",
    });
  if (!root) throw new UsageError({ message: `There is no folder ${flags.root}.`, fix: 'Check --root.' });
  const identity = { name: 'berth', version: packageVersion() };
  const progress = (line: string): void => console.error(line);
  const { dispatcher, send } = createApiClient(server, progress);
  // Make a plain API request first, because it gives a clear error for a wrong address or token.
  await send({ method: 'GET', path: '/whoami' });

  const remote = new Client(identity);
  await remote.connect(
    new StreamableHTTPClientTransport(new URL('/mcp', server.url), {
      requestInit: { headers: { authorization: `Bearer ${server.token}` } },
      fetch: (url, init) => fetch(url, { ...(init as object), dispatcher }) as unknown as Promise<Response>,
    }),
  );

  async function publishFolder(allowedRoot: string, input: unknown): Promise<CallToolResult> {
    try {
      const { data, error } = PUBLISH_FOLDER_INPUT.safeParse(input);
      if (!data)
        throw new UsageError({
          message: z.prettifyError(error),
          fix: `It takes: ${Object.keys(PUBLISH_FOLDER_INPUT.shape).join(', ')}.`,
        });
      const { path, name, ...options } = data;
      const request = {
        env,
        server: await chooseServer(env, server.url),
        path: resolve(allowedRoot, path),
        name,
        options,
      };
      const publisher = await openPublisher({ ...request, progress, onProgress() {} });
      if (!`${publisher.root}/`.startsWith(allowedRoot.replace(/\/?$/, '/')))
        throw new BerthError({
          code: 'forbidden',
          message: `${path} is outside ${allowedRoot}.`,
          fix: "The user can allow more with 'berth mcp --root FOLDER'.",
        });
      return toToolResult(false, await publisher.publish());
    } catch (error) {
      const { code = 'failed', fix, details, data } = error instanceof BerthError ? error : ({} as Partial<BerthError>);
      return toToolResult(true, { error: { code, message: errorMessage(error), fix, details, ...data } });
    }
  }

  serveStdio(() => {
    const local = new Server(identity, { instructions: MCP_INSTRUCTIONS, capabilities: { tools: {} } });
    local.setRequestHandler('tools/list', async () => {
      const { tools } = await remote.listTools();
      return { tools: [...tools, ...(tools.some(({ name }) => name === 'publish') ? [publishFolderTool(root)] : [])] };
    });
    local.setRequestHandler('tools/call', ({ params: { name, arguments: input } }, { mcpReq: { signal } }) =>
      name === 'publish_folder'
        ? publishFolder(root, input)
        : remote.callTool({ name, arguments: input }, { signal, timeout: CALL_TIMEOUT_MS }),
    );
    return local;
  });
  process.stdin.once('end', () => void dispatcher.destroy());
}
