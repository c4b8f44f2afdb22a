import { mkdtemp } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import type { Logger } from 'pino';
import type { Config } from '../config/config.js';
import { BerthError, errorMessage } from '../lib/errors.js';
import { freeBytes } from '../lib/fs/disk-space.js';
import { exists, removeTree } from '../lib/fs/files.js';
import { printable, printableJson } from '../lib/text/strings.js';
import { formatBytes } from '../lib/text/units.js';
import {
  canApplyCgroupLimits,
  canOpenTun,
  checkHostRequirements,
  createImageStore,
  findFirecrackerPrograms,
  isKvmUsable,
  jailCommand,
  missingPackages,
  startNetworkedProcess,
} from '../machines/host-tools.js';
import { readRunningServerInfo } from '../storage/data-folder/data-folder.js';
import { postgresClusterVersion } from '../storage/db/embedded/data-directory.js';
import { findPostgresPrograms } from '../storage/db/embedded/find-postgres.js';
import { createGit } from '../storage/git/git.js';
import { checkCertificates, checkDns } from './doctor-dns-tls.js';
import { type DoctorFinding, ok, problem, warning } from './doctor-findings.js';
import { checkIncusCluster } from './doctor-incus.js';
import { installCommand } from './setup.js';

const LOW_SPACE_BYTES = 5e9;

async function checkFreeSpace(folder: string): Promise<DoctorFinding> {
  if (!(await exists(folder))) return checkFreeSpace(dirname(folder));
  const free = await freeBytes(folder);
  const message = `${formatBytes(free)} is free for the data folder.`;
  return free >= LOW_SPACE_BYTES
    ? ok(message)
    : warning(message, "Free some space; 'admin df' and 'admin prune' help.");
}

async function checkPostgres({ data, databaseUrl }: Config): Promise<DoctorFinding[]> {
  if (databaseUrl) return [];
  return [
    ok(
      `Postgres is installed, in ${await findPostgresPrograms(await postgresClusterVersion(join(data, 'postgres')))}.`,
    ),
  ];
}

async function checkPackages({ machines: { runtime } }: Config): Promise<DoctorFinding> {
  const missing = await missingPackages(runtime);
  if (missing.length > 0)
    return problem(`Machines need: ${missing.join(' ')}.`, `Run 'berth setup', or as root: ${installCommand(missing)}`);
  await checkHostRequirements();
  return ok('The packages for machines are installed.');
}

/**
 * Checks that this user can create the namespaces that a machine runs in, by running `true` in them instead of a guest.
 */
async function checkNamespaces({ machines: { network } }: Config): Promise<DoctorFinding> {
  const folder = await mkdtemp(join(tmpdir(), 'berth-doctor-'));
  try {
    const failure = await (await startNetworkedProcess(folder, { command: [...jailCommand({}), 'true'] }, network))
      .ended;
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

async function checkKvm({ machines: { runtime } }: Config): Promise<DoctorFinding> {
  if (await isKvmUsable()) return ok('KVM works.');
  const fix = (await exists('/dev/kvm'))
    ? "Add the server's user to the group kvm."
    : 'Use a host with hardware virtualisation, or nested virtualisation.';
  if (runtime === 'firecracker') return problem('There is no KVM, and Firecracker cannot run without it.', fix);
  return warning('There is no KVM, so microVMs are emulated, and many times slower.', fix);
}

async function checkFirecracker(): Promise<DoctorFinding> {
  await findFirecrackerPrograms();
  return warning(
    'The Firecracker driver has never run on real hardware, only against a mock.',
    'Try it before relying on it, or use BERTH_RUNTIME=qemu.',
  );
}

async function checkOutboundNetwork({ machines: { network } }: Config): Promise<DoctorFinding> {
  if (!network.outbound) return ok('Machines have no outbound network, as BERTH_OUTBOUND asks.');
  if (await canOpenTun()) return ok('Machines can have an outbound network.');
  return warning(
    'This user cannot open /dev/net/tun, so machines have no outbound network.',
    'As root: modprobe tun && chmod 666 /dev/net/tun',
  );
}

async function checkResourceLimits({ data }: Config): Promise<DoctorFinding> {
  if (await canApplyCgroupLimits((await readRunningServerInfo(data))?.pid))
    return ok("Sandboxes' memory, CPUs and processes are capped. Their disks are not.");
  return warning(
    "Sandboxes' memory, CPUs and disks cannot be capped.",
    'Run Berth as a service: sudo berth setup --domain DOMAIN',
  );
}

async function checkBaseImage(config: Config): Promise<DoctorFinding> {
  return (await createImageStore(config).builtBase())
    ? ok('The base image is built.')
    : warning(
        "The base image is not built, so the first 'new' takes minutes.",
        "Unless 'npm start' is building it now, run: berth setup",
      );
}

/** Runs `berth doctor`. Prints the findings, and resolves to true if none of them is a problem. */
export async function runDoctor(
  { config, log }: { config: Config; log: Logger },
  { json }: { json?: boolean },
): Promise<boolean> {
  const { runtime } = config.machines;
  const checks: ((config: Config, log: Logger) => Promise<DoctorFinding | DoctorFinding[]>)[] = [
    () => createGit().then(() => ok('Git and its hooks work.')),
    checkPostgres,
    () => checkFreeSpace(config.data),
    checkPackages,
    checkNamespaces,
    ...{
      qemu: [checkKvm, checkOutboundNetwork],
      sandbox: [checkResourceLimits, checkOutboundNetwork],
      firecracker: [checkKvm, checkFirecracker, checkOutboundNetwork],
      incus: [checkIncusCluster],
    }[runtime],
    checkBaseImage,
    checkDns,
    checkCertificates,
  ];
  const findings: DoctorFinding[] = [];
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
