import { createForwarding } from '../edge/http/proxy-headers.js';
import { openRouteLocator } from '../edge/routing/route-locator.js';
import { openRouteTable } from '../edge/routing/route-table.js';
import { createSigner, newSecret } from '../lib/secrets.js';
import { createAssetSender } from '../web/assets.js';
import type { Backend } from './backend.js';
import type { ServerContext } from './context.js';

/**
 * What the edge and the HTTP interfaces share: the lookup from host name to site, app or machine, the handling of proxy
 * headers that identify the client, the cookie signer and the sender of Berth's own web assets.
 */
export type EdgeRouting = Awaited<ReturnType<typeof openEdgeRouting>>;

export async function openEdgeRouting({ config }: ServerContext, { storage, services }: Backend) {
  const { domain, trustedProxies } = config;
  const { db, changes, vault } = storage;
  const { certificates } = services;
  const routes = await openRouteTable({ db, changes });
  return {
    routes,
    locator: await openRouteLocator({ db, changes, routes, certificates, domain }),
    forwarding: createForwarding({ trustedProxies }),
    signer: createSigner(await vault.getOrCreate('cookies', async () => newSecret())),
    sendAsset: createAssetSender(),
  };
}
