import type { Addresses } from '../../config/addresses.js';
import { type Visibility, visibilityOf } from '../../core/access/targets.js';
import { formatCount, formatMib } from '../../lib/text/units.js';
import type { Fleet, Machine, MachineHost, MachineState, Runtime } from '../../machines/index.js';

/** A machine as commands return it. The keys are public, in `--json` output and in the API. */
export interface MachineSummary {
  name: string;
  kind: 'machine';
  state: MachineState;
  url: string;
  /** The ssh command that connects to the machine. */
  ssh: string;
  runtime: Runtime;
  isolation: string;
  image: string;
  cpus: number;
  memoryMib: number;
  diskMib: number;
  public: boolean;
  visibility: Visibility;
  takedown: string | null;
  port: number;
  tags: string[];
  llm: boolean;
  /** The fingerprint of the key that the machine's LLM calls are billed to. */
  billing: string;
  error: string | null;
  createdAt: string;
}

export interface MachineSummaryOptions {
  machineHost: MachineHost;
  fleet: Fleet;
  addresses: Addresses;
}

export async function summariseMachine(
  machine: Machine,
  { machineHost, fleet, addresses }: MachineSummaryOptions,
): Promise<MachineSummary> {
  const { runtime, cpus, port, tags, wanted } = machine;
  const name = machine.name ?? '';
  const status = fleet.status(machine.id);
  // If the fleet has no status for the machine, infer its state from the state that it is meant to reach.
  const stateByWanted = {
    creating: 'starting',
    running: 'starting',
    stopped: 'stopped',
    removing: 'stopping',
  } as const;
  return {
    name,
    kind: 'machine',
    state: status?.state ?? stateByWanted[wanted],
    url: addresses.url(name),
    ssh: addresses.ssh(`vm+${name}`).trim(),
    runtime,
    isolation: await machineHost.isolation(machine),
    image: machine.image_name,
    cpus,
    memoryMib: machine.memory_mib,
    diskMib: machine.disk_mib,
    public: machine.public,
    visibility: visibilityOf(machine),
    takedown: machine.takedown,
    port,
    tags,
    llm: machine.llm,
    billing: machine.billed_to ?? machine.fingerprint,
    error: status?.error ?? null,
    createdAt: machine.created_at.toISOString(),
  };
}

export function formatMachineSize({
  cpus,
  memoryMib,
  diskMib,
}: Pick<MachineSummary, 'cpus' | 'memoryMib' | 'diskMib'>): string {
  return `${formatCount(cpus, 'CPU')}, ${formatMib(memoryMib)} of memory, ${formatMib(diskMib)} of disk`;
}

export function formatLlmAccess({
  llm,
  billing,
  llmBuilds,
  llmPreviews,
}: {
  llm: boolean;
  billing: string;
  llmBuilds?: boolean;
  llmPreviews?: boolean;
}): string {
  const also = [llmBuilds && 'builds', llmPreviews && 'previews'].filter(Boolean).join(' and ');
  return llm ? `on${also ? `, also for ${also}` : ''}, billed to ${billing}` : 'off';
}

export function formatTakedown({ takedown }: { takedown: string | null }): string | null {
  return takedown === null ? null : `by an administrator${takedown && `: ${takedown}`}`;
}

/** Returns the label and value pairs that `show` prints for a machine. */
export function machineFields(machine: MachineSummary): [string, string | null][] {
  return [
    ['Name', machine.name],
    ['Kind', machine.kind],
    ['State', machine.error ? `${machine.state}. ${machine.error}` : machine.state],
    ['URL', `${machine.url} (${machine.visibility}, to port ${machine.port})`],
    ['Taken down', formatTakedown(machine)],
    ['SSH', machine.ssh],
    ['Runs in', machine.isolation],
    ['Size', formatMachineSize(machine)],
    ['Image', machine.image],
    ['LLM', formatLlmAccess(machine)],
    ['Tags', machine.tags.join(' ')],
  ];
}
