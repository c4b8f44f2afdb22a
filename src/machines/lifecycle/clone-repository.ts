import { collectText } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import type { Machine } from '../records/machine-records.js';
import type { MachineLifecycle } from './lifecycle.js';

/** The loopback port on which a machine created with --repo reaches Berth's git service. */
export const REPOSITORY_PORT = 22_023;

/**
 * The guest's SSH configuration for Berth's git service. The connection goes through a tunnel that the server opened
 * into this machine. The server therefore knows the caller without a key, and the guest can skip the host key check.
 */
const SSH_CONFIG = `Host berth
  HostName 127.0.0.1
  Port ${REPOSITORY_PORT}
  StrictHostKeyChecking no
  UserKnownHostsFile /dev/null
  LogLevel ERROR`;

/** Clones a site into /root in a new machine. `site` must be a validated name, since it is put into a shell command. */
export async function cloneRepository(
  lifecycle: MachineLifecycle,
  machine: Machine,
  site: string,
  context: Parameters<MachineLifecycle['startProcess']>[2],
): Promise<void> {
  const command = `set -e
    mkdir -p ~/.ssh
    grep -qsx 'Host berth' ~/.ssh/config || printf '\\n%s\\n' '${SSH_CONFIG}' >>~/.ssh/config
    [ -e ~/${site} ] || git clone -q ssh://berth/${site} ~/${site}
    git config user.email >/dev/null || git config --global user.email "root@$BERTH_NAME"
    git config user.name >/dev/null || git config --global user.name "$BERTH_NAME"`;
  context.progress(`Cloning ${site} to /root/${site}...`);
  const process = await lifecycle.startProcess(machine, { command }, context);
  const stderrText = collectText(process.stderr, 2000);
  process.stdin.end();
  process.stdout.resume();
  if ((await process.wait(context.signal)) === 0) return;
  throw new BerthError({
    code: 'clone_failed',
    message: `${site} could not be cloned, so the machine was not made.`,
    details: stderrText().trim().split('\n').slice(-5),
    fix: 'Use an image that has git and ssh, and a disk with room for the clone.',
  });
}
