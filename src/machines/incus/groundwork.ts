/**
 * Sets up what all of Berth's machines on a cluster need: a project, and a bridge whose ACL enforces the address
 * policy.
 */
import { createHash } from 'node:crypto';
import { z } from 'zod';
import { createKeyedQueue } from '../../lib/queue.js';
import { addressRules, allowedRanges, ownAddresses } from '../host/address-policy.js';
import type { NetworkPolicy } from '../host/network.js';
import { type Api, unlessMissing } from './api.js';
import type { Survey, Surveyor } from './survey.js';

const NETWORK = z.object({
  status: z.string(),
  locations: z.array(z.string()).nullable(),
  config: z.record(z.string(), z.string()),
});
const IN_DEFAULT = { project: 'default' };

export const bridgeOf = (project: string): string => `${project}br0`;

/**
 * Derives the bridge's address range from the project's name. Otherwise the cluster would probe random ranges, and pick
 * one with room for only 253 machines.
 */
function usualRange(project: string): string {
  return `10.${100 + (createHash('sha256').update(project).digest().readUInt8() % 100)}.0.1/20`;
}

/**
 * Returns a function that resolves once the cluster is ready to start machines. That function repeats the setup
 * whenever the addresses of this host or the cluster's members have changed.
 */
export function groundwork(options: {
  api: Api;
  surveyor: Surveyor;
  project: string;
  network: NetworkPolicy;
}): () => Promise<Survey> {
  const { api, surveyor, project, network } = options;
  const bridge = bridgeOf(project);
  const turns = createKeyedQueue();
  const has = (path: string): Promise<unknown> => api.get(path, z.unknown(), IN_DEFAULT).catch(unlessMissing);
  let doneFor: string | undefined;

  async function makeProject(): Promise<void> {
    if (await has(`/projects/${project}`)) return;
    const config = { 'features.images': 'true', 'features.storage.volumes': 'true', 'features.networks': 'false' };
    await api.change('POST', '/projects', { name: project, description: "Berth's machines", config }, IN_DEFAULT);
  }

  /**
   * Writes the ACL. An ACL applies its reject rules first whatever their order, so the policy is expressed as the list
   * of allowed ranges.
   */
  async function setRules(own: string[]): Promise<void> {
    const destination = allowedRanges(addressRules({ allowed: network.allowed, own })).join();
    const rules = { ingress: [], egress: [{ action: 'allow', state: 'enabled', destination }] };
    if (await has(`/network-acls/${bridge}`)) await api.change('PUT', `/network-acls/${bridge}`, rules, IN_DEFAULT);
    else await api.change('POST', '/network-acls', { name: bridge, ...rules }, IN_DEFAULT);
  }

  /**
   * Creates or updates the bridge. The operator may change its address range and NAT. The other settings isolate
   * tenants, so they are always restored.
   */
  async function makeNetwork({ clustered, members }: Survey, own: string[]): Promise<void> {
    const path = `/networks/${bridge}`;
    const found = await api.get(path, NETWORK, IN_DEFAULT).catch(unlessMissing);
    const range = found?.config['ipv4.address'] ?? usualRange(project);
    await setRules([...own, range]);
    const config = {
      ...{ 'ipv6.address': 'none', 'dns.mode': 'none', 'security.acls': bridge },
      ...{ 'security.acls.default.egress.action': 'reject', 'security.acls.default.ingress.action': 'reject' },
    };
    if (found?.status === 'Created') {
      if (Object.entries(config).some(([key, value]) => found.config[key] !== value))
        await api.change('PATCH', path, { config }, IN_DEFAULT);
      return;
    }
    for (const { name: target } of clustered ? members : [])
      if (!found?.locations?.includes(target))
        await api.change('POST', '/networks', { name: bridge, type: 'bridge' }, { ...IN_DEFAULT, target });
    const whole = { ...config, 'ipv4.address': range, 'ipv4.nat': 'true' };
    await api.change('POST', '/networks', { name: bridge, type: 'bridge', config: whole }, IN_DEFAULT);
  }

  return async () => {
    const survey = await surveyor.recent();
    const listening = survey.members.flatMap(({ address, has }) => [address ?? '', ...(has?.addresses ?? [])]);
    const own = [...new Set([...ownAddresses(), ...listening.map((each) => each.replace(/:\d+$/, ''))])].sort();
    await turns.run('', async () => {
      if (doneFor === own.join()) return;
      await makeProject();
      if (network.outbound) await makeNetwork(survey, own);
      doneFor = own.join();
    });
    return survey;
  };
}
