import { createApi } from '../interfaces/api/api.js';
import { createApiAuthenticator } from '../interfaces/api/authentication.js';
import { createCommandRunner } from '../interfaces/api/command-runner.js';
import { createApiEndpoint } from '../interfaces/api/endpoint.js';
import { createLlmHandler } from '../interfaces/api/llm-handlers.js';
import { metricsRoutes } from '../interfaces/api/metrics-route.js';
import { createApiOperations } from '../interfaces/api/operations.js';
import { createSiteApi } from '../interfaces/api/site-services/site-api.js';
import { dashboardRoutes } from '../interfaces/dashboard/dashboard.js';
import { mcpRoutes } from '../interfaces/mcp/http-server.js';
import type { HostKey } from '../interfaces/ssh/host-key.js';
import type { Backend } from './backend.js';
import type { CommandLayer } from './commands.js';
import type { ServerContext } from './context.js';
import type { EdgeRouting } from './edge-routing.js';

/** The handlers of the REST API, MCP, the dashboard and the LLM proxy, which the edge routes requests to. */
export type HttpInterfaces = ReturnType<typeof createHttpInterfaces>;

interface Dependencies {
  backend: Backend;
  commandLayer: CommandLayer;
  routing: EdgeRouting;
  hostKey: HostKey;
  /** Returns whether every listener is up and the server is not stopping. */
  ready(): boolean;
}

export function createHttpInterfaces(
  context: ServerContext,
  { backend, commandLayer, routing, hostKey, ready }: Dependencies,
) {
  const { limits, addresses, diskPaths, meters, log } = context;
  const { anonymous, signup } = context.config;
  const { db, changes, locks, vault, blobs } = backend.storage;
  const { audit, accounts, tokens, sessions, logins, permissions } = backend.core;
  const { certificates, llm, siteServices } = backend.services;
  const { machineHost, fleet } = backend.machineModule;
  const { anonymousSites, abuseReports } = backend.deploy;
  const { commands, execute } = commandLayer;
  const { locator, forwarding, signer, sendAsset } = routing;

  const commandRunner = createCommandRunner({ execute, addresses, limits, meters, log });
  const operations = createApiOperations({ db, locks, vault, limits, log });
  const endpoint = createApiEndpoint({ forwarding, addresses, log });
  const authenticator = createApiAuthenticator({ tokens, anonymousSites, forwarding, changes, limits, meters });
  const mcp = mcpRoutes({ commands, authenticator, commandRunner, endpoint, blobs, addresses, limits, log });
  const dashboard = dashboardRoutes({
    authenticator,
    vault,
    blobs,
    hostKey,
    signup,
    commands,
    commandRunner,
    sessions,
    accounts,
    signer,
    forwarding,
    changes,
    addresses,
    limits,
    log,
  });
  const metrics = metricsRoutes({
    tokens,
    accounts,
    endpoint,
    db,
    machineHost,
    fleet,
    certificates,
    diskPaths,
    limits,
    meters,
  });

  return {
    api: createApi({
      ready,
      dashboard,
      mcp,
      metrics,
      sendAsset,
      sessions,
      logins,
      audit,
      permissions,
      locator,
      signer,
      forwarding,
      commands,
      authenticator,
      commandRunner,
      operations,
      endpoint,
      blobs,
      anonymous,
      accounts,
      tokens,
      abuseReports,
      addresses,
      limits,
    }),
    siteApi: createSiteApi({ siteServices, llm, endpoint, forwarding, limits }),
    proxyToLlm: createLlmHandler(llm),
    operations,
    /** Lets running commands finish, and waits until their results have been stored. */
    close: (): Promise<unknown> => commandRunner.close().then(operations.idle),
  };
}
