import type { Socket } from 'node:net';
import { createApi } from '../api/api.js';
import { createCallers } from '../api/callers.js';
import { createEndpoint } from '../api/exchange.js';
import { llmDoor } from '../api/llm-doors.js';
import { createSiteApi } from '../api/site/site-api.js';
import { namesInUse } from '../apps/names.js';
import { dashboardRoutes } from '../dashboard/dashboard.js';
import { createAppProxy } from '../edge/app-proxy.js';
import { createBackDoor } from '../edge/back-door.js';
import { createEntrance } from '../edge/entrance.js';
import { createForwarding } from '../edge/forwarded.js';
import { createGate } from '../edge/gate.js';
import { createGuestProxy } from '../edge/guest-proxy.js';
import { handingOn } from '../edge/hand-on.js';
import { createHandler } from '../edge/handler.js';
import { watchDomains } from '../edge/locate.js';
import { createMachineProxy } from '../edge/machine-proxy.js';
import { createPace } from '../edge/pace.js';
import { watchRoutes } from '../edge/routes.js';
import { createSendFile } from '../edge/send-file.js';
import { createStaticSites } from '../edge/static-sites.js';
import { createViewing } from '../edge/viewing.js';
import { createVisits } from '../edge/visits.js';
import type { Config } from '../lib/config.js';
import { createSigner, newSecret } from '../lib/secrets.js';
import { createAssets } from '../pages/assets.js';
import { createSshDoor } from '../ssh/door.js';
import { createFrontDesk } from '../ssh/front-desk.js';
import { loadHostKey } from '../ssh/host-key.js';
import { createMachineDoor } from '../ssh/machine-door.js';
import { repositoryTunnel } from '../ssh/repository-tunnel.js';
import { createRunLine } from '../ssh/run-line.js';
import { createDownloads } from '../viewers/downloads.js';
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
  const routes = await watchRoutes(below);
  const forwarding = createForwarding({ trustedProxies });
  const parts = {
    ...below,
    routes,
    locator: await watchDomains({ ...below, routes, domain }),
    signer: createSigner(await below.vault.keep('cookies', async () => newSecret())),
    forwarding,
    pace: createPace(below),
    sendFile: createSendFile(below),
    sendAsset: createAssets(),
    endpoint: createEndpoint({ ...below, forwarding }),
    downloads: createDownloads(below),
  };
  const callers = createCallers(parts);
  const renderer = createRenderer(parts);
  const viewers = createViewers({ ...parts, renderer });
  const gate = createGate(parts);
  const toGuest = createGuestProxy(parts);
  const handling = {
    ...parts,
    gate,
    entrance: createEntrance({ ...parts, gate }),
    visits: createVisits({ ...parts, gate }),
    challenges: certificates.challenges,
    api: createApi({ ...parts, ready, anonymous, callers, dashboard: dashboardRoutes({ ...parts, callers, signup }) }),
    siteApi: createSiteApi(parts),
    toMachine: createMachineProxy({ ...parts, toGuest }),
    toApp: createAppProxy({ ...parts, toGuest }),
    toLlm: llmDoor(parts.llm),
    sites: createStaticSites({ ...parts, viewing: createViewing({ ...parts, viewers }) }),
  };
  const { cluster } = below;
  const listeners = await openListeners(config, parts, (onRepeat) => {
    const local = createHandler({ ...handling, onRepeat });
    return cluster ? handingOn({ ...parts, cluster }, local) : local;
  });
  // What another server has passed on is never passed on again.
  const backDoor =
    cluster && createBackDoor({ ...parts, handler: createHandler({ ...handling, onRepeat: undefined }) });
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
  const machineDoor = createMachineDoor(parts);
  parts.machines.fleet.onStart(repositoryTunnel({ ...parts, hostKey }));
  const frontDesk = createFrontDesk({
    ...parts,
    machineDoor,
    runLine,
    namesOf: (caller) => namesInUse(parts.db, caller),
  });
  return { hostKey, ...createSshDoor({ ...parts, frontDesk, machineDoor, hostKey }) };
}
