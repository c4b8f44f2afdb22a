import { once } from 'node:events';
import { access, constants } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { BerthError, errorMessage } from '../../lib/errors.js';
import { addressRules, hostAddresses, type NetworkPolicy } from '../../lib/net/address-policy.js';
import { disown, runTool, SYSTEM_PATH, waitForSuccess } from '../../lib/process/child-process.js';
import { spawn } from '../../lib/process/spawn.js';
import { isRoot } from '../../lib/process/system-user.js';
import { firewallRuleset } from './firewall.js';
import { enterNetworkCommand } from './namespaced-process.js';

/** A virtual machine's private network, inside its network namespace. The guest scripts use the same addresses. */
export const VM_NETWORK = { range: '10.0.3.0/24', gateway: '10.0.3.2', guest: '10.0.3.15', mac: '06:00:0a:00:03:0f' };

export function canOpenTun(): Promise<boolean> {
  return access('/dev/net/tun', constants.R_OK | constants.W_OK).then(
    () => true,
    () => false,
  );
}

/** Runs a shell script with permission to configure a namespaced process's network. */
export async function configureNetwork(pid: number, script: string, input?: string): Promise<void> {
  const [tool = '', ...enter] = enterNetworkCommand(pid, 'root');
  await runTool(tool, [...enter, 'sh', '-ec', script], { input });
}

async function setUpNetwork(pid: number, { outbound, allowed }: NetworkPolicy, exitFd: number): Promise<void> {
  if (!outbound || !(await canOpenTun())) return configureNetwork(pid, 'ip link set lo up');
  await configureNetwork(pid, 'nft -f -', firewallRuleset(addressRules({ allowed, own: hostAddresses() })));

  const options = ['--configure', '--mtu=65520', '--disable-host-loopback', '--enable-sandbox', '--enable-seccomp'];
  const namespaces = [
    ...(isRoot() ? [] : [`--userns-path=/proc/${pid}/ns/user`]),
    '--netns-type=path',
    `/proc/${pid}/ns/net`,
  ];
  const slirp = spawn('slirp4netns', [...options, '--ready-fd=3', '--exit-fd=4', ...namespaces, 'tap0'], {
    detached: true,
    env: { PATH: SYSTEM_PATH },
    stdio: ['ignore', 'ignore', 'pipe', 'pipe', exitFd],
  });
  await Promise.race([once(slirp.stdio[3] as Readable, 'data'), waitForSuccess(slirp)]);
  disown(slirp);
}

/**
 * Sets up the network namespace of process `pid`: loopback and, if the policy allows, filtered outbound access through
 * slirp4netns. slirp4netns exits when the last writer closes the pipe `exitFd`.
 */
export function connectNetwork(pid: number, policy: NetworkPolicy, exitFd: number): Promise<void> {
  return setUpNetwork(pid, policy, exitFd).catch((error: unknown) => {
    const message = `The host could not give the machine a network (${errorMessage(error)}).`;
    throw new BerthError({ code: 'not_set_up', message, fix: "The server's operator can run: berth doctor" });
  });
}
