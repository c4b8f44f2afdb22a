import type { Socket } from 'node:net';
import type { Config } from '../config/config.js';
import { namesInUse } from '../core/apps/names.js';
import { createActiveRequests } from '../edge/auth/active-requests.js';
import { createAuthorizer } from '../edge/auth/authorizer.js';
import { createLoginFlow } from '../edge/auth/login-flow.js';
import { createForwarding } from '../edge/http/proxy-headers.js';
import { createSlowClientGuard } from '../edge/http/slow-client-guard.js';
import { createInternalListener } from '../edge/listeners/internal-listener.js';
import { createPeerRouter } from '../edge/listeners/peer-routing.js';
import { createAppProxy } from '../edge/proxy/app-proxy.js';
import { createGuestProxy } from '../edge/proxy/guest-proxy.js';
import { createMachineProxy } from '../edge/proxy/machine-proxy.js';
import { createRequestRouter } from '../edge/request-router.js';
import { openRouteLocator } from '../edge/routing/route-locator.js';
import { openRouteTable } from '../edge/routing/route-table.js';
import { createSendFile } from '../edge/static/send-file.js';
import { createStaticSites } from '../edge/static/static-sites.js';
import { createViewerHandler } from '../edge/static/viewer-handler.js';
import { createDownloadLimits } from '../edge/viewers/download-limits.js';
import { createRenderer } from '../edge/viewers/renderer.js';
import { createViewers } from '../edge/viewers/viewers.js';
import { createApi } from '../interfaces/api/api.js';
import { createApiAuthenticator } from '../interfaces/api/authentication.js';
import { createApiEndpoint } from '../interfaces/api/endpoint.js';
import { createLlmHandler } from '../interfaces/api/llm-handlers.js';
import { createSiteApi } from '../interfaces/api/site-services/site-api.js';
import { dashboardRoutes } from '../interfaces/dashboard/dashboard.js';
import { mcpRoutes } from '../interfaces/mcp/http-server.js';
import { createRunLine } from '../interfaces/ssh/command-runner.js';
import { loadHostKey } from '../interfaces/ssh/host-key.js';
import { createMachineAccess } from '../interfaces/ssh/machine-access.js';
import { createRepositoryTunnel } from '../interfaces/ssh/repository-tunnel.js';
import { createSessionRouter } from '../interfaces/ssh/session-router.js';
import { createSshServer } from '../interfaces/ssh/ssh-server.js';
import { createSigner, newSecret } from '../lib/secrets.js';
import { createAssetSender } from '../web/assets.js';

import type { Parts } from './domains.js';
import { openListeners } from './listeners.js';

export async function openEdge(
  config: Config,
  below: Parts & { hostKey: { fingerprint: string } },
  ready: () => boolean,
) {
  const { domain, trustedProxies, anonymous, signup } = config;
  const { certificates } = below;
  const routes = await openRouteTable(below);
  const forwarding = createForwarding({ trustedProxies });
  const parts = {
    ...below,
    routes,
    locator: await openRouteLocator({ ...below, routes, domain }),
    signer: createSigner(await below.vault.getOrCreate('cookies', async () => newSecret())),
    forwarding,
    slowClients: createSlowClientGuard(below),
    sendFile: createSendFile(below),
    sendAsset: createAssetSender(),
    endpoint: createApiEndpoint({ ...below, forwarding }),
    downloadLimits: createDownloadLimits(below),
  };
  const authenticator = createApiAuthenticator(parts);
  const renderer = createRenderer(parts);
  const viewers = createViewers({ ...parts, renderer });
  const authorizer = createAuthorizer(parts);
  const proxyToGuest = createGuestProxy(parts);
  const handling = {
    ...parts,
    authorizer,
    loginFlow: createLoginFlow({ ...parts, authorizer }),
    activeRequests: createActiveRequests({ ...parts, authorizer }),
    challenges: certificates.challenges,
    api: createApi({
      ...parts,
      ready,
      anonymous,
      authenticator,
      mcp: mcpRoutes({ ...parts, authenticator }),
      dashboard: dashboardRoutes({ ...parts, authenticator, signup }),
    }),
    siteApi: createSiteApi(parts),
    proxyToMachine: createMachineProxy({ ...parts, proxyToGuest }),
    proxyToApp: createAppProxy({ ...parts, proxyToGuest }),
    proxyToLlm: createLlmHandler(parts.llm),
    sites: createStaticSites({ ...parts, viewerHandler: createViewerHandler({ ...parts, viewers }) }),
  };
  const { cluster } = below;
  const listeners = await openListeners(config, parts, (onCacheHit) => {
    const local = createRequestRouter({ ...handling, onCacheHit });
    return cluster ? createPeerRouter({ ...parts, cluster }, local) : local;
  });
  // What another server has passed on is never passed on again.
  const backDoor =
    cluster &&
    createInternalListener({ ...parts, handler: createRequestRouter({ ...handling, onCacheHit: undefined }) });
  let closing: Promise<void> | undefined;
  function close(): Promise<void> {
    closing ??= listeners.close().then(renderer.close);
    return closing;
  }
  return { ...listeners, close, fromPeer: (socket: Socket): void => void backDoor?.emit('connection', socket) };
}

export async function openSsh(parts: Parts) {
  const hostKey = await loadHostKey(parts.vault);
  const runLine = createRunLine(parts);
  const machineAccess = createMachineAccess(parts);
  parts.fleet.onStart(createRepositoryTunnel({ ...parts, hostKey }));
  const sessionRouter = createSessionRouter({
    ...parts,
    machineAccess,
    runLine,
    namesOf: (caller) => namesInUse(parts.db, caller),
  });
  return { hostKey, ...createSshServer({ ...parts, sessionRouter, machineAccess, hostKey }) };
}
