import { mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import type { Logger } from 'pino';
import { clusterVersion } from '../db/embedded/cluster.js';
import { postgresPrograms } from '../db/embedded/programs.js';
import { createGit } from '../git/git.js';
import type { Config } from '../lib/config.js';
import { readServerNote } from '../lib/data-folder.js';
import { freeBytes } from '../lib/disk-room.js';
import { BerthError, errorMessage } from '../lib/errors.js';
import { exists, removeTree } from '../lib/files.js';
import { printable, printableJson } from '../lib/text.js';
import { formatBytes } from '../lib/units.js';
import { firecrackerPrograms } from '../machines/drivers/firecracker.js';
import { startNetworkedCell } from '../machines/drivers/networked-cell.js';
import { kvmWorks } from '../machines/drivers/qemu.js';
import { canEnforceCaps } from '../machines/host/cgroup.js';
import { jail } from '../machines/host/jail.js';
import { canOpenTun } from '../machines/host/network.js';
import { checkHost, missingPackages } from '../machines/host/requirements.js';
import { createImageStore } from '../machines/images/store.js';
import { clusterFindings } from './doctor-cluster.js';
import { certificateFindings, dnsFindings } from './doctor-names.js';
import { type Finding, ok, problem, warning } from './findings.js';
import { installCommand } from './setup.js';

const LOW_SPACE_BYTES = 5e9;

async function space(folder: string): Promise<Finding> {
  if (!(await exists(folder))) return space(dirname(folder));
  const free = await freeBytes(folder);
  const message = `${formatBytes(free)} is free for the data folder.`;
  return free >= LOW_SPACE_BYTES
    ? ok(message)
    : warning(message, "Free some space; 'admin df' and 'admin prune' help.");
}

async function postgres({ data, databaseUrl }: Config): Promise<Finding[]> {
  if (databaseUrl) return [];
  return [ok(`Postgres is installed, in ${await postgresPrograms(await clusterVersion(join(data, 'postgres')))}.`)];
}

async function packages({ machines: { runtime } }: Config): Promise<Finding> {
  const missing = await missingPackages(runtime);
  if (missing.length > 0)
    return problem(`Machines need: ${missing.join(' ')}.`, `Run 'berth setup', or as root: ${installCommand(missing)}`);
  await checkHost();
  return ok('The packages for machines are installed.');
}

/** Performs the host side of starting a machine, without booting a guest. */
async function namespaces({ machines: { network } }: Config): Promise<Finding> {
  const folder = await mkdtemp(join(tmpdir(), 'berth-doctor-'));
  try {
    const failure = await (await startNetworkedCell(folder, { command: [...jail({}), 'true'] }, network)).ended;
    if (failure) throw new Error(failure);
    return ok('Machines can run unprivileged, in namespaces of their own.');
  } catch (error) {
    if (error instanceof BerthError) throw error;
    return problem(
      `A machine's namespaces cannot be set up (${errorMessage(error)}).`,
      'Allow user namespaces: sysctl user.max_user_namespaces=15000, and on Ubuntu kernel.apparmor_restrict_unprivileged_userns=0. A container needs to be privileged.',
    );
  } finally {
    await removeTree(folder);
  }
}

async function kvm({ machines: { runtime } }: Config): Promise<Finding> {
  if (await kvmWorks()) return ok('KVM works.');
  const fix = (await exists('/dev/kvm'))
    ? "Add the server's user to the group kvm."
    : 'Use a host with hardware virtualisation, or nested virtualisation.';
  if (runtime === 'firecracker') return problem('There is no KVM, and Firecracker cannot run without it.', fix);
  return warning('There is no KVM, so microVMs are emulated, and many times slower.', fix);
}

async function firecracker(): Promise<Finding> {
  await firecrackerPrograms();
  return warning(
    'The Firecracker driver has never run on real hardware, only against a mock.',
    'Try it before relying on it, or use BERTH_RUNTIME=qemu.',
  );
}

async function outbound({ machines: { network } }: Config): Promise<Finding> {
  if (!network.outbound) return ok('Machines have no outbound network, as BERTH_OUTBOUND asks.');
  if (await canOpenTun()) return ok('Machines can have an outbound network.');
  return warning(
    'This user cannot open /dev/net/tun, so machines have no outbound network.',
    'As root: modprobe tun && chmod 666 /dev/net/tun',
  );
}

async function caps({ data }: Config): Promise<Finding> {
  if (await canEnforceCaps((await readServerNote(data))?.pid))
    return ok("Sandboxes' memory, CPUs and processes are capped. Their disks are not.");
  return warning(
    "Sandboxes' memory, CPUs and disks cannot be capped.",
    'Run Berth as a service: sudo berth setup --domain DOMAIN',
  );
}

async function image(config: Config): Promise<Finding> {
  return (await createImageStore(config).builtBase())
    ? ok('The base image is built.')
    : warning(
        "The base image is not built, so the first 'new' takes minutes.",
        "Unless 'npm start' is building it now, run: berth setup",
      );
}

/** Runs `berth doctor`. Prints the findings, and resolves to true if none of them is a problem. */
export async function doctor(
  { config, log }: { config: Config; log: Logger },
  { json }: { json?: boolean },
): Promise<boolean> {
  const { runtime } = config.machines;
  const checks: ((config: Config, log: Logger) => Promise<Finding | Finding[]>)[] = [
    () => createGit().then(() => ok('Git and its hooks work.')),
    postgres,
    () => space(config.data),
    packages,
    namespaces,
    ...{
      qemu: [kvm, outbound],
      sandbox: [caps, outbound],
      firecracker: [kvm, firecracker, outbound],
      incus: [clusterFindings],
    }[runtime],
    image,
    dnsFindings,
    certificateFindings,
  ];
  const findings: Finding[] = [];
  for (const check of checks) {
    const found = await check(config, log).catch((error: unknown) =>
      problem(
        errorMessage(error),
        (error instanceof BerthError && error.fix) || "Check the server's settings, and its user's permissions.",
      ),
    );
    findings.push(...[found].flat());
  }
  if (json) console.log(printableJson(findings));
  else
    for (const { level, message, fix } of findings)
      console.log(`${level.padEnd(9)}${printable(message)}${fix ? `\n         ${fix}` : ''}`);
  return findings.every(({ level }) => level !== 'problem');
}
