import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { access, constants } from 'node:fs/promises';
import { BerthError } from '../../lib/errors.js';
import { packagePath } from '../../lib/fs/files.js';
import { runTool, SYSTEM_PATH } from '../../lib/process/child-process.js';
import { lowerPriority } from '../../lib/process/process-priority.js';
import { spawn } from '../../lib/process/spawn.js';

/**
 * The oldest supported git is 2.32. Berth needs configuration through the environment, from 2.31, and a way to ignore
 * the user's own configuration, from 2.32.
 */
const MIN_MINOR_VERSION = 32;
const FSYNC_SETTING_SINCE = 36;

/**
 * The largest single allocation that git may make. An object that inflates enormously then fails, instead of exhausting
 * memory.
 */
const ALLOCATION_LIMIT = '512m';

/**
 * Fsck errors to ignore. Old tools wrote such commits, which are harmless and cannot be fixed without rewriting
 * history.
 */
const IGNORED_FSCK_ERRORS = [
  'badDate',
  'badEmail',
  'badName',
  'badTimezone',
  'missingEmail',
  'missingNameBeforeEmail',
  'missingSpaceBeforeDate',
  'missingSpaceBeforeEmail',
  'zeroPaddedDate',
  'zeroPaddedFilemode',
];

const CONFIG: Record<string, string> = {
  'core.hooksPath': packagePath('hooks'),
  // Stream larger files instead of loading them whole, and map packs one window at a time.
  'core.bigFileThreshold': '8m',
  'core.packedGitWindowSize': '16m',
  'core.packedGitLimit': '64m',
  'core.deltaBaseCacheLimit': '32m',
  'pack.threads': '1',
  'pack.windowMemory': '64m',
  'receive.advertisePushOptions': 'true',
  'receive.autogc': 'false',
  'receive.fsckObjects': 'true',
  'receive.keepAlive': '5',
  'receive.shallowUpdate': 'true',
  // Git would refuse to delete the branch that HEAD points at, which is the deploy branch. The pre-receive hook already
  // refuses that, with a clearer message.
  'receive.denyDeleteCurrent': 'ignore',
  'gc.auto': '1000',
  'gc.autoDetach': 'false',
  'uploadpack.allowFilter': 'true',
  ...Object.fromEntries(
    IGNORED_FSCK_ERRORS.flatMap((flaw) => [`receive.fsck.${flaw}`, `fsck.${flaw}`].map((key) => [key, 'ignore'])),
  ),
};

export interface GitOptions {
  env?: Record<string, string>;
  signal?: AbortSignal;
}

/** Runs the system's git on a bare repository, without a shell and without the operator's configuration. */
export interface Git {
  run(repository: string, args: string[], options?: GitOptions & { input?: string }): Promise<string>;
  spawn(repository: string, args: string[], options?: GitOptions): ChildProcessWithoutNullStreams;
  /** Starts git in its own process group, with descriptor 3 open for its hooks. */
  serve(
    repository: string,
    service: 'receive-pack' | 'upload-pack',
    options: GitOptions,
  ): ChildProcessWithoutNullStreams;
}

async function minorVersion(): Promise<number> {
  const [, major, minor] = /(\d+)\.(\d+)/.exec(await runTool('git', ['version'], { cwd: '/' })) ?? [];
  if (Number(major) > 2) return Number.POSITIVE_INFINITY;
  if (Number(minor) >= MIN_MINOR_VERSION) return Number(minor);
  throw new BerthError({
    code: 'old_git',
    message: `Berth needs git 2.${MIN_MINOR_VERSION} or later, and this host has ${major}.${minor}.`,
    fix: 'Install a newer git.',
  });
}

/**
 * Throws unless the hooks are executable. Git skips a hook that it cannot execute, and would then store pushes
 * unchecked.
 */
async function checkHooks(): Promise<void> {
  for (const hook of ['pre-receive', 'post-receive']) {
    await access(packagePath('hooks', hook), constants.X_OK).catch(() => {
      throw new BerthError({
        code: 'bad_install',
        message: `The git hook ${packagePath('hooks', hook)} cannot be executed.`,
        fix: 'Run chmod +x on it, and check that its file system is not mounted noexec.',
      });
    });
  }
}

export async function createGit(): Promise<Git> {
  const [version] = await Promise.all([minorVersion(), checkHooks()]);
  const fsyncConfig =
    version >= FSYNC_SETTING_SINCE ? { 'core.fsync': 'committed,reference' } : { 'core.fsyncObjectFiles': 'true' };
  const settings = Object.entries({ ...CONFIG, ...fsyncConfig });
  const baseEnv: Record<string, string> = {
    PATH: SYSTEM_PATH,
    LC_ALL: 'C',
    GIT_DIR: '.',
    GIT_CONFIG_NOSYSTEM: '1',
    GIT_CONFIG_GLOBAL: '/dev/null',
    GIT_NO_REPLACE_OBJECTS: '1',
    GIT_ALLOC_LIMIT: ALLOCATION_LIMIT,
    GIT_CONFIG_COUNT: String(settings.length),
  };
  settings.forEach(([key, value], index) => {
    baseEnv[`GIT_CONFIG_KEY_${index}`] = key;
    baseEnv[`GIT_CONFIG_VALUE_${index}`] = value;
  });

  return {
    run: (cwd, args, options) => runTool('git', args, { ...options, cwd, env: { ...baseEnv, ...options?.env } }),
    spawn(cwd, args, options) {
      const child = spawn('git', args, { ...options, cwd, env: { ...baseEnv, ...options?.env } });
      lowerPriority(child.pid);
      return child;
    },
    serve(cwd, service, { env }) {
      const child = spawn('git', [service, '.'], {
        cwd,
        env: { ...baseEnv, ...env },
        detached: true,
        stdio: ['pipe', 'pipe', 'pipe', 'pipe'],
      });
      lowerPriority(child.pid, true);
      return child as ChildProcessWithoutNullStreams;
    },
  };
}
