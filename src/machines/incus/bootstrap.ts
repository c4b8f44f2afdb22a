/**
 * Sets up what all of Berth's machines on an Incus cluster need: a project, and a network bridge whose ACL limits the
 * addresses that machines can connect to.
 */
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { NetworkPolicy } from '../../lib/net/address-policy.js';
import { addressRules, allowedRanges, hostAddresses } from '../../lib/net/address-policy.js';
import { type IncusApi, ignoreNotFound } from './api-client.js';
import type { IncusClusterInfo, IncusInspector } from './cluster-info.js';

const NETWORK = z.object({
  status: z.string(),
  locations: z.array(z.string()).nullable(),
  config: z.record(z.string(), z.string()),
});
const DEFAULT_PROJECT = { project: 'default' };

export const bridgeName = (project: string): string => `${project}br0`;

/**
 * Derives the bridge's address range from the project's name. Otherwise the cluster would probe random ranges, and pick
 * one with room for only 253 machines.
 */
function defaultRange(project: string): string {
  return `10.${100 + (createHash('sha256').update(project).digest().readUInt8() % 100)}.0.1/20`;
}

/**
 * Returns a function that sets up the cluster if necessary, and resolves to the cluster's description. The setup is
 * repeated whenever the addresses of this host or the cluster's members have changed, because the ACL must keep
 * machines away from those addresses.
 */
export function createClusterBootstrap(options: {
  api: IncusApi;
  inspector: IncusInspector;
  project: string;
  network: NetworkPolicy;
}): () => Promise<IncusClusterInfo> {
  const { api, inspector, project, network } = options;
  const bridge = bridgeName(project);
  const queue = createKeyedQueue();
  const getIfExists = (path: string): Promise<unknown> =>
    api.get(path, z.unknown(), DEFAULT_PROJECT).catch(ignoreNotFound);
  let configuredAddresses: string | undefined;

  async function ensureProject(): Promise<void> {
    if (await getIfExists(`/projects/${project}`)) return;
    const config = { 'features.images': 'true', 'features.storage.volumes': 'true', 'features.networks': 'false' };
    await api.change('POST', '/projects', { name: project, description: "Berth's machines", config }, DEFAULT_PROJECT);
  }

  /**
   * Writes the bridge's ACL. The cluster applies reject rules before allow rules whatever their order, so an allow rule
   * cannot be an exception to a reject rule. The ACL therefore lists only the allowed ranges. `own` has the addresses
   * of this host, the members and the bridge.
   */
  async function writeAcl(own: string[]): Promise<void> {
    const destination = allowedRanges(addressRules({ allowed: network.allowed, own })).join();
    const rules = { ingress: [], egress: [{ action: 'allow', state: 'enabled', destination }] };
    if (await getIfExists(`/network-acls/${bridge}`))
      await api.change('PUT', `/network-acls/${bridge}`, rules, DEFAULT_PROJECT);
    else await api.change('POST', '/network-acls', { name: bridge, ...rules }, DEFAULT_PROJECT);
  }

  /**
   * Creates or updates the bridge. The operator's changes to its address range and NAT are kept. The settings that
   * isolate tenants are always set back to Berth's values.
   */
  async function ensureNetwork({ clustered, members }: IncusClusterInfo, own: string[]): Promise<void> {
    const path = `/networks/${bridge}`;
    const found = await api.get(path, NETWORK, DEFAULT_PROJECT).catch(ignoreNotFound);
    const range = found?.config['ipv4.address'] ?? defaultRange(project);
    await writeAcl([...own, range]);
    const config = {
      ...{ 'ipv6.address': 'none', 'dns.mode': 'none', 'security.acls': bridge },
      ...{ 'security.acls.default.egress.action': 'reject', 'security.acls.default.ingress.action': 'reject' },
    };
    if (found?.status === 'Created') {
      if (Object.entries(config).some(([key, value]) => found.config[key] !== value))
        await api.change('PATCH', path, { config }, DEFAULT_PROJECT);
      return;
    }
    for (const { name: target } of clustered ? members : [])
      if (!found?.locations?.includes(target))
        await api.change('POST', '/networks', { name: bridge, type: 'bridge' }, { ...DEFAULT_PROJECT, target });
    const fullConfig = { ...config, 'ipv4.address': range, 'ipv4.nat': 'true' };
    await api.change('POST', '/networks', { name: bridge, type: 'bridge', config: fullConfig }, DEFAULT_PROJECT);
  }

  return async () => {
    const survey = await inspector.recent();
    const listening = survey.members.flatMap(({ address, has }) => [address ?? '', ...(has?.addresses ?? [])]);
    const own = [...new Set([...hostAddresses(), ...listening.map((each) => each.replace(/:\d+$/, ''))])].sort();
    await queue.run('', async () => {
      if (configuredAddresses === own.join()) return;
      await ensureProject();
      if (network.outbound) await ensureNetwork(survey, own);
      configuredAddresses = own.join();
    });
    return survey;
  };
}
