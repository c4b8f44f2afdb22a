import { z } from 'zod';
import type { Caller } from '../accounts/caller.js';
import { checkNotPreview } from '../apps/apps.js';
import type { BlobStore } from '../blobs/store.js';
import { BerthError, UsageError } from '../lib/errors.js';
import type { Llm } from '../llm/llm.js';
import { startAgent } from '../machines/agent.js';
import type { CreateRequest } from '../machines/create.js';
import { parseVariables } from '../machines/environment.js';
import type { Machine } from '../machines/records.js';
import { cloneRepository } from '../machines/repository.js';
import { oneOffFrom } from '../runner/one-off.js';
import { machinePlace } from '../runner/places.js';
import { newName, sizeFlags, sizeFrom, tags, yourName } from './arguments.js';
import { type Call, type Command, command, type View } from './command.js';
import { type MachineSummary, sizeText, summariseMachine } from './machine-summary.js';
import type { NamedOptions } from './named.js';
import { commandText, type Outcome, runIn } from './run-in.js';

const recipe = {
  ...sizeFlags,
  image: z.string().optional().meta({ label: 'IMAGE', description: 'An image that you imported (default: debian)' }),
  snapshot: z
    .string()
    .optional()
    .meta({ label: 'SNAPSHOT', description: "Start with that snapshot's disk, size and environment variables" }),
  env: z
    .array(z.string())
    .default([])
    .meta({
      label: 'KEY=VALUE',
      short: 'e',
      description: 'An environment variable for shells and commands; can be repeated',
    }),
  repo: z.string().optional().meta({
    label: 'SITE',
    complete: 'name',
    description: 'Clone that site to /root/SITE, and let the machine push to it',
  }),
};

/**
 * Throws unless the caller's token has the 'deploy' scope. `flag` needs it, because the machine could push to an app or
 * read its environment variables.
 */
function checkMayDeploy({ token }: Caller, flag: string): void {
  if (!token || token.scopes.includes('deploy')) return;
  const message = `${flag} also needs the scope 'deploy'.`;
  throw new BerthError({
    code: 'forbidden',
    message,
    fix: 'For a token with both',
    command: 'token create --scope machines,deploy',
  });
}

function welcome(machine: MachineSummary, { prefix }: View): string[] {
  return [
    `${machine.name} is running in ${machine.isolation}.`,
    `It has ${sizeText(machine)}.`,
    `  Get in  ${prefix ? machine.ssh : `ssh ${machine.name}`}`,
    `  Web     ${machine.url} leads to its port ${machine.port}, and is private`,
    `  Share   ${prefix}share public ${machine.name}`,
  ];
}

/** Returns the commands that create a machine: `new`, `cp` and `run`. */
export function newCommands(options: NamedOptions & { blobs: BlobStore; llm: Llm }): Command[] {
  const { machines, apps, controls } = options;

  async function requestFrom(
    args: z.output<z.ZodObject<typeof recipe>>,
    { caller, say, signal }: Call,
  ): Promise<Omit<CreateRequest, 'name'>> {
    if (args.image && args.snapshot)
      throw new UsageError({ message: 'A snapshot has its own image.', fix: 'Leave out --image or --snapshot.' });
    if (args.repo !== undefined) checkMayDeploy(caller, '--repo');
    const env = parseVariables(args.env);
    const app = args.repo === undefined ? undefined : checkNotPreview(await apps.get(caller, args.repo));
    return {
      ...{ caller, say, signal, env, image: args.image, size: sizeFrom(args), repositoryId: app?.id },
      from:
        args.snapshot === undefined
          ? undefined
          : machines.snapshots.asSource(await machines.snapshots.get(caller, args.snapshot)),
      finish: app && ((machine) => cloneRepository(machines.lifecycle, machine, app.name, { say, signal })),
    };
  }

  const create = command({
    name: 'new',
    summary: 'Create and start a machine',
    details: ['You have root access. The disk persists until you remove the machine.'],
    examples: ['new', 'new dev --memory 2G --repo blog'],
    role: 'user',
    scope: 'machines',
    args: z.object({
      name: newName
        .optional()
        .meta({ label: 'NAME', description: 'A name for the machine (default: a generated name)' }),
      ...recipe,
      tag: tags('A tag to find it by; can be repeated'),
      prompt: z
        .string()
        .regex(/\S/, { error: 'must not be empty' })
        .max(20_000, { error: 'can have at most 20,000 characters' })
        .optional()
        .meta({ label: 'TEXT', description: 'Start the pi coding agent on this task, in the persistent tmux session' }),
    }),
    positional: ['name'],
    audit: ({ name }, made?: MachineSummary) => name ?? made?.name ?? '',
    async run({ name, tag, prompt, ...args }, call): Promise<MachineSummary> {
      if (prompt && !(await options.llm.canSpend(call.caller.accountId))) {
        const fix = `Ask an administrator to run 'admin credit ${call.caller.handle} 5.00', or use your own API key`;
        throw new BerthError({
          code: 'insufficient_quota',
          message: 'You have no LLM credit, so the agent cannot run. No machine was created.',
          fix,
          command: 'help llm key set',
        });
      }
      const request = await requestFrom(args, call);
      async function finish(machine: Machine): Promise<void> {
        await request.finish?.(machine);
        if (prompt) await startAgent(machines.lifecycle, machine, { prompt, folder: args.repo }, call);
      }
      return summariseMachine(await machines.create({ ...request, name, tags: tag, finish }), options);
    },
    render: (machine, view, { prompt }) => [
      ...welcome(machine, view),
      ...(prompt
        ? [`  Agent   It is running. To watch: ${view.prefix.replace('ssh', 'ssh -t')}ssh ${machine.name} --session`]
        : []),
    ],
  });

  const cp = command({
    name: 'cp',
    summary: "Create a machine from a copy of another machine's disk",
    details: [
      'The copy has the same size, environment variables and tags. It has its own identity, and is private. Its LLM calls are billed to the key that copied it. A running microVM is paused while its disk is copied.',
    ],
    role: 'user',
    scope: 'machines',
    needs: 'owner',
    args: z.object({ name: yourName, to: newName.meta({ ...newName.meta(), label: 'NEW' }) }),
    positional: ['name', 'to'],
    audit: ({ name, to }) => `${name} ${to}`,
    async run({ name, to }, { caller, say, signal }) {
      const original = await machines.records.get(caller, name);
      const inherited = {
        from: machines.lifecycle.asSource(original),
        tags: original.tags,
        llm: original.llm,
        repositoryId: original.repository_id ?? undefined,
      };
      return summariseMachine(await machines.create({ caller, name: to, say, signal, ...inherited }), options);
    },
    render: welcome,
  });

  const run = command({
    name: 'run',
    summary: 'Run a command in a temporary machine',
    details: [
      'Input, output and the exit status pass through, as with ssh. The machine is removed when the command ends.',
    ],
    examples: ['run -- python3 - < script.py', 'run --app shop -- npm run seed'],
    role: 'user',
    scope: 'machines',
    args: z.object({
      command: commandText,
      app: z.string().optional().meta({
        label: 'NAME',
        complete: 'name',
        description: "Use the files and environment variables of this app's live release, but not its /data",
      }),
      ...recipe,
    }),
    positional: ['command'],
    verbatim: 'command',
    endless: true,
    audit: ({ app }) => app ?? '',
    async run({ command: text, app, ...args }, call): Promise<Outcome> {
      if (app !== undefined && (args.image ?? args.snapshot) !== undefined)
        throw new UsageError({ message: 'An app has its own image.', fix: 'Leave out --image and --snapshot.' });
      if (app !== undefined) checkMayDeploy(call.caller, '--app');
      const request = await requestFrom(args, call);
      const release =
        app === undefined
          ? undefined
          : await oneOffFrom(await controls.runnable(await apps.get(call.caller, app)), options);
      const machine = await machines.create({ ...request, from: release?.source ?? request.from, name: null });
      try {
        return await runIn(
          release ? await release.furnish(machine, call.signal) : machinePlace(machines, machine),
          text,
          call,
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
