import type { Server, Socket } from 'node:net';
import { createActiveRequests } from '../edge/auth/active-requests.js';
import { createAuthorizer } from '../edge/auth/authorizer.js';
import { createLoginFlow } from '../edge/auth/login-flow.js';
import { createSlowClientGuard } from '../edge/http/slow-client-guard.js';
import { createInternalListener } from '../edge/listeners/internal-listener.js';
import { createPeerRouter } from '../edge/listeners/peer-routing.js';
import { createAppProxy } from '../edge/proxy/app-proxy.js';
import { createGuestProxy } from '../edge/proxy/guest-proxy.js';
import { createMachineProxy } from '../edge/proxy/machine-proxy.js';
import { createRequestRouter } from '../edge/request-router.js';
import { createSendFile } from '../edge/static/send-file.js';
import { createStaticSites } from '../edge/static/static-sites.js';
import { createViewerHandler } from '../edge/static/viewer-handler.js';
import { createDownloadLimits } from '../edge/viewers/download-limits.js';
import { createRenderer } from '../edge/viewers/renderer.js';
import { createViewers } from '../edge/viewers/viewers.js';
import type { Backend } from './backend.js';
import type { ServerContext } from './context.js';
import type { EdgeRouting } from './edge-routing.js';
import type { HttpInterfaces } from './http.js';
import type { CreateHandler } from './listeners.js';
import { openListeners } from './listeners.js';

/** The HTTP and HTTPS servers. They do not listen until they are passed to `listenOnPorts`. */
export interface Edge {
  http: Server;
  https: Server;
  /** Serves a connection that another server has forwarded. */
  serveFromPeer(socket: Socket): void;
  /** Stops listening, and lets responses in progress finish. Calling it again waits for the same stop. */
  close(): Promise<void>;
}

interface Dependencies {
  backend: Backend;
  routing: EdgeRouting;
  httpInterfaces: HttpInterfaces;
}

/**
 * Creates the code that serves HTTP requests: access control, static sites, the proxies to apps and machines, the
 * router that chooses between them, and the listeners.
 */
export async function openEdge(
  context: ServerContext,
  { backend, routing, httpInterfaces }: Dependencies,
): Promise<Edge> {
  const { limits, addresses, meters, log } = context;
  const { db, changes, cluster, blobs, compressedBlobs, manifests } = backend.storage;
  const { tokens, sessions, permissions, shareLinks, sitePasswords } = backend.core;
  const { certificates, siteServices } = backend.services;
  const { fleet } = backend.machineModule;
  const { runner } = backend.deploy;
  const { routes, locator, forwarding, signer, sendAsset } = routing;
  const { api, siteApi, proxyToLlm } = httpInterfaces;

  const authorizer = createAuthorizer({ changes, tokens, sessions, shareLinks, permissions, signer, forwarding });
  const loginFlow = createLoginFlow({ authorizer, shareLinks, sitePasswords, signer, forwarding, addresses, limits });
  const activeRequests = createActiveRequests({ routes, authorizer, changes });

  const sendFile = createSendFile({ blobs, compressedBlobs, limits });
  const downloadLimits = createDownloadLimits({ db });
  const renderer = createRenderer({ blobs, limits });
  const viewers = createViewers({ manifests, renderer, downloadLimits });
  const viewerHandler = createViewerHandler({ viewers, downloadLimits, sendFile, forwarding, addresses });
  const sites = createStaticSites({ blobs, manifests, viewerHandler, siteServices });

  const proxyToGuest = createGuestProxy({ forwarding, limits });
  const proxyToMachine = createMachineProxy({ fleet, proxyToGuest, addresses });
  const proxyToApp = createAppProxy({ runner, proxyToGuest, addresses });

  const slowClients = createSlowClientGuard({ limits, meters });
  const createLocalHandler: CreateHandler = (onCacheHit) =>
    createRequestRouter({
      locator,
      sites,
      sendFile,
      proxyToMachine,
      proxyToApp,
      authorizer,
      loginFlow,
      activeRequests,
      slowClients,
      forwarding,
      api,
      proxyToLlm,
      siteApi,
      sendAsset,
      onCacheHit,
      addresses,
      log,
      challenges: certificates.challenges,
    });
  const createHandler: CreateHandler = (onCacheHit) =>
    cluster
      ? createPeerRouter({ cluster, locator, slowClients, addresses, limits }, createLocalHandler(onCacheHit))
      : createLocalHandler(onCacheHit);
  const listeners = await openListeners(context, { routing, certificates, slowClients, createHandler });
  // A request that another server has forwarded is always handled here, so it cannot be forwarded in a loop.
  const peerListener = cluster && createInternalListener({ limits, handler: createLocalHandler(undefined) });

  let closing: Promise<void> | undefined;
  return {
    http: listeners.http,
    https: listeners.https,
    serveFromPeer: (socket) => void peerListener?.emit('connection', socket),
    close() {
      closing ??= listeners.close().then(renderer.close);
      return closing;
    },
  };
}
