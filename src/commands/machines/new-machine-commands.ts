import { z } from 'zod';
import type { Caller } from '../../core/accounts/caller.js';
import type { Apps } from '../../core/apps/apps.js';
import { checkNotPreview } from '../../core/apps/apps.js';
import type { AppControls } from '../../deploy/pipeline/app-controls.js';
import { machineExecTarget } from '../../deploy/runner/exec-target.js';
import { prepareOneOff } from '../../deploy/runner/one-off.js';
import { BerthError, UsageError } from '../../lib/errors.js';
import type { CreateMachineRequest, Environments, Machine, UserMachines, Workloads } from '../../machines/index.js';
import { cloneRepository, parseVariables, startAgent } from '../../machines/index.js';
import type { Llm } from '../../services/llm/llm.js';
import type { BlobStore } from '../../storage/blobs/blob-store.js';
import { machineNameArg, newNameArg, sizeFlags, sizeFromFlags, tagsArg } from '../framework/arguments.js';
import { type CommandContext, defineCommand, type RenderContext } from '../framework/command.js';
import {
  formatMachineSize,
  type MachineSummary,
  type MachineSummaryOptions,
  summariseMachine,
} from '../resources/machine-summary.js';
import { type ProcessResult, runProcessIn, shellCommandArg } from '../resources/run-process.js';

const machineFlags = {
  ...sizeFlags,
  image: z.string().optional().meta({ label: 'IMAGE', description: 'An image that you imported (default: debian)' }),
  snapshot: z
    .string()
    .optional()
    .meta({ label: 'SNAPSHOT', description: "Start with this snapshot's disk, size and environment variables" }),
  env: z.array(z.string()).default([]).meta({
    label: 'KEY=VALUE',
    short: 'e',
    description: 'An environment variable for shells and commands; can be repeated',
  }),
  repo: z.string().optional().meta({
    label: 'SITE',
    complete: 'name',
    description: 'Clone the repository of this site or app to /root/SITE, and let the machine push to it',
  }),
};

/**
 * Throws if the caller is using a token without the 'deploy' scope. `flag` names the option that needs that scope, for
 * the error message: `--repo` lets the machine push to an app, and `--app` lets it read an app's environment variables.
 */
function checkDeployScope({ token }: Caller, flag: string): void {
  if (!token || token.scopes.includes('deploy')) return;
  const message = `${flag} also needs the scope 'deploy'.`;
  throw new BerthError({
    code: 'forbidden',
    message,
    fix: 'For a token with both',
    command: 'token create --scope machines,deploy',
  });
}

function renderNewMachine(machine: MachineSummary, { prefix }: RenderContext): string[] {
  return [
    `${machine.name} is running in ${machine.isolation}.`,
    `It has ${formatMachineSize(machine)}.`,
    `  Get in  ${prefix ? machine.ssh : `ssh ${machine.name}`}`,
    `  Web     ${machine.url} leads to its port ${machine.port}, and is private`,
    `  Share   ${prefix}share public ${machine.name}`,
  ];
}

/** Returns the commands that create a machine: `new`, `cp` and `run`. */
export function newMachineCommands(
  options: MachineSummaryOptions & {
    apps: Apps;
    machines: UserMachines;
    appControls: AppControls;
    workloads: Workloads;
    environments: Environments;
    blobs: BlobStore;
    llm: Llm;
  },
) {
  const { machines, fleet, apps, appControls } = options;

  async function buildCreateRequest(
    args: z.output<z.ZodObject<typeof machineFlags>>,
    { caller, progress, signal }: CommandContext,
  ): Promise<Omit<CreateMachineRequest, 'name'>> {
    if (args.image && args.snapshot)
      throw new UsageError({ message: 'A snapshot has its own image.', fix: 'Leave out --image or --snapshot.' });
    if (args.repo !== undefined) checkDeployScope(caller, '--repo');
    const env = parseVariables(args.env);
    const app = args.repo === undefined ? undefined : checkNotPreview(await apps.get(caller, args.repo));
    return {
      ...{ caller, progress, signal, env, image: args.image, size: sizeFromFlags(args), repositoryId: app?.id },
      from:
        args.snapshot === undefined
          ? undefined
          : machines.snapshots.asSource(await machines.snapshots.get(caller, args.snapshot)),
      finish: app && ((machine) => cloneRepository(machines.lifecycle, machine, app.name, { progress, signal })),
    };
  }

  const create = defineCommand({
    name: 'new',
    topic: 'machines',
    featured: true,
    summary: 'Create and start a machine',
    details: ['You have root access. The disk persists until you remove the machine.'],
    examples: ['new', 'new dev --memory 2G --repo blog'],
    role: 'user',
    scope: 'machines',
    args: z.object({
      name: newNameArg
        .optional()
        .meta({ label: 'NAME', description: 'A name for the machine (default: a generated name)' }),
      ...machineFlags,
      tag: tagsArg('A tag to find it by; can be repeated'),
      prompt: z
        .string()
        .regex(/\S/, { error: 'must not be empty' })
        .max(20_000, { error: 'can have at most 20,000 characters' })
        .optional()
        .meta({
          label: 'TEXT',
          description:
            'Give this task to pi, an AI coding agent, in a tmux session that keeps running after you disconnect',
        }),
    }),
    positional: ['name'],
    audit: ({ name }, created?: MachineSummary) => name ?? created?.name ?? '',
    async run({ name, tag, prompt, ...args }, context): Promise<MachineSummary> {
      if (prompt && !(await options.llm.canSpend(context.caller.accountId))) {
        const fix = `Ask an administrator to run 'admin credit ${context.caller.handle} 5.00', or use your own API key`;
        throw new BerthError({
          code: 'insufficient_quota',
          message: 'You have no LLM credit, so the agent cannot run. No machine was created.',
          fix,
          command: 'help llm key set',
        });
      }
      const request = await buildCreateRequest(args, context);
      async function finish(machine: Machine): Promise<void> {
        await request.finish?.(machine);
        if (prompt) await startAgent(machines.lifecycle, machine, { prompt, folder: args.repo }, context);
      }
      return summariseMachine(await machines.create({ ...request, name, tags: tag, finish }), options);
    },
    render: (machine, view, { prompt }) => [
      ...renderNewMachine(machine, view),
      ...(prompt
        ? [`  Agent   It is running. To watch: ${view.prefix.replace('ssh', 'ssh -t')}ssh ${machine.name} --session`]
        : []),
    ],
  });

  const cp = defineCommand({
    name: 'cp',
    topic: 'machines',
    summary: "Create a machine from a copy of another machine's disk",
    details: [
      'The copy has the same size, environment variables and tags. It gets its own hostname and machine ID. Its URL starts out private, and its LLM calls are billed to the key that you run this command with. A running microVM is paused while its disk is copied.',
    ],
    role: 'user',
    scope: 'machines',
    needs: 'owner',
    args: z.object({ name: machineNameArg, to: newNameArg.meta({ ...newNameArg.meta(), label: 'NEW' }) }),
    positional: ['name', 'to'],
    audit: ({ name, to }) => `${name} ${to}`,
    async run({ name, to }, { caller, progress, signal }) {
      const original = await machines.records.get(caller, name);
      const inherited = {
        from: machines.lifecycle.asSource(original),
        tags: original.tags,
        llm: original.llm,
        repositoryId: original.repository_id ?? undefined,
      };
      return summariseMachine(await machines.create({ caller, name: to, progress, signal, ...inherited }), options);
    },
    render: renderNewMachine,
  });

  const run = defineCommand({
    name: 'run',
    topic: 'machines',
    featured: true,
    summary: 'Run a command in a temporary machine',
    details: [
      'Input, output and the exit status pass through, as with ssh. The machine is removed when the command ends.',
    ],
    examples: ['run -- python3 - < script.py', 'run --app shop -- npm run seed'],
    role: 'user',
    scope: 'machines',
    args: z.object({
      command: shellCommandArg,
      app: z.string().optional().meta({
        label: 'NAME',
        complete: 'name',
        description: "Use the files and environment variables of this app's live release, but not its /data volume",
      }),
      ...machineFlags,
    }),
    positional: ['command'],
    verbatim: 'command',
    longRunning: true,
    audit: ({ app }) => app ?? '',
    async run({ command: text, app, ...args }, context): Promise<ProcessResult> {
      if (app !== undefined && (args.image ?? args.snapshot) !== undefined)
        throw new UsageError({ message: 'An app has its own image.', fix: 'Leave out --image and --snapshot.' });
      if (app !== undefined) checkDeployScope(context.caller, '--app');
      const request = await buildCreateRequest(args, context);
      const release =
        app === undefined
          ? undefined
          : await prepareOneOff(await appControls.requireRunnable(await apps.get(context.caller, app)), options);
      const machine = await machines.create({ ...request, from: release?.source ?? request.from, name: null });
      try {
        return await runProcessIn(
          release
            ? await release.loadRelease(machine, context.signal)
            : machineExecTarget({ machines, fleet }, machine),
          text,
          context,
        );
      } finally {
        await machines.lifecycle.remove(machine.id);
      }
    },
    render: () => [],
    exitStatus: ({ status }) => status,
  });

  return [create, cp, run];
}
