import type { Socket } from 'node:net';
import { createApi } from '../api/api.js';
import { createApiAuthenticator } from '../api/callers.js';
import { createApiEndpoint } from '../api/exchange.js';
import { createLlmHandler } from '../api/llm-doors.js';
import { createSiteApi } from '../api/site/site-api.js';
import { namesInUse } from '../apps/names.js';
import { dashboardRoutes } from '../dashboard/dashboard.js';
import { createAppProxy } from '../edge/app-proxy.js';
import { createInternalListener } from '../edge/back-door.js';
import { createLoginFlow } from '../edge/entrance.js';
import { createForwarding } from '../edge/forwarded.js';
import { createAuthorizer } from '../edge/gate.js';
import { createGuestProxy } from '../edge/guest-proxy.js';
import { createPeerRouter } from '../edge/hand-on.js';
import { createRequestRouter } from '../edge/handler.js';
import { openRouteLocator } from '../edge/locate.js';
import { createMachineProxy } from '../edge/machine-proxy.js';
import { createSlowClientGuard } from '../edge/pace.js';
import { openRouteTable } from '../edge/routes.js';
import { createSendFile } from '../edge/send-file.js';
import { createStaticSites } from '../edge/static-sites.js';
import { createViewerHandler } from '../edge/viewing.js';
import { createActiveRequests } from '../edge/visits.js';
import type { Config } from '../lib/config.js';
import { createSigner, newSecret } from '../lib/secrets.js';
import { createAssetSender } from '../pages/assets.js';
import { createSshServer } from '../ssh/door.js';
import { createSessionRouter } from '../ssh/front-desk.js';
import { loadHostKey } from '../ssh/host-key.js';
import { createMachineAccess } from '../ssh/machine-door.js';
import { createRepositoryTunnel } from '../ssh/repository-tunnel.js';
import { createRunLine } from '../ssh/run-line.js';
import { createDownloadLimits } from '../viewers/downloads.js';
import { createRenderer } from '../viewers/renderer.js';
import { createViewers } from '../viewers/viewers.js';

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
    downloads: createDownloadLimits(below),
  };
  const callers = createApiAuthenticator(parts);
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
    api: createApi({ ...parts, ready, anonymous, callers, dashboard: dashboardRoutes({ ...parts, callers, signup }) }),
    siteApi: createSiteApi(parts),
    proxyToMachine: createMachineProxy({ ...parts, proxyToGuest }),
    proxyToApp: createAppProxy({ ...parts, proxyToGuest }),
    proxyToLlm: createLlmHandler(parts.llm),
    sites: createStaticSites({ ...parts, viewing: createViewerHandler({ ...parts, viewers }) }),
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
  parts.machines.fleet.onStart(createRepositoryTunnel({ ...parts, hostKey }));
  const sessionRouter = createSessionRouter({
    ...parts,
    machineAccess,
    runLine,
    namesOf: (caller) => namesInUse(parts.db, caller),
  });
  return { hostKey, ...createSshServer({ ...parts, sessionRouter, machineAccess, hostKey }) };
}
