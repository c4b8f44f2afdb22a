import { openSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sha256 } from '../support/api.js';
import { must, run, scratch } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { createUser } from '../support/user.js';

export const newFile = () => join(scratch(), 'backup.tar');

/** Returns the settings of a new installation, whose data folder does not exist yet. */
export const newInstallation = (more) => ({ BERTH_DATA: join(scratch(), 'data'), BERTH_CACHE: scratch(), ...more });

/** Runs a line of bash in which `berth` is the built program. */
export const shell = (line, env) =>
  run('bash', ['--norc', '-o', 'pipefail', '-c', `berth() { "$NODE" "$PROGRAM" "$@"; }; ${line}`], {
    env: { NODE: process.execPath, PROGRAM, ...env },
  });

export const databaseUrl = (server, role, name) =>
  `postgres://${role}@/${name}?host=/proc/${process.pid}/fd/${openSync(join(server.data, 'postgres'))}`;

/** Creates a database in `server`'s Postgres for another server to use as an external one. Its role is no superuser. */
export async function newDatabase(server, name) {
  await server.sql(`create role ${name} login`);
  await server.sql(`create database ${name} owner ${name}`);
  return databaseUrl(server, name, name);
}

export async function fsck(env) {
  const { status, stdout, stderr } = await berth(['fsck', '--json'], env);
  if (!stdout) throw new Error(stderr);
  const { checked, ...found } = JSON.parse(stdout);
  return { found: { status, ...found }, checked };
}

/** What `fsck` finds when nothing is wrong. */
export const SOUND = { status: 0, problems: [], notes: [] };

/** Creates a user with `key`, whose ssh accepts only the host key in `knownHosts`. */
export async function createUserWithKnownHosts(server, key, knownHosts) {
  const user = await createUser(server, 'git', [key]);
  writeFileSync(join(user.home, 'known_hosts'), knownHosts);
  writeFileSync(user.config, readFileSync(user.config, 'utf8').replace('accept-new', 'yes'));
  return user;
}

/** Connects an existing user to another server, which must have the host key that they already know. */
export const returning = (user, server) =>
  createUserWithKnownHosts(server, user.key, readFileSync(join(user.home, 'known_hosts')));

/** Clones a site, and returns its HEAD, refs and commits. */
export async function history(user, name) {
  const cwd = scratch();
  await must(user.git(['clone', '-q', '--mirror', user.remote(name), cwd]));
  const lines = async (...args) => (await must(user.git(args, { cwd }))).split('\n').filter(Boolean);
  return {
    head: readFileSync(join(cwd, 'HEAD'), 'utf8'),
    refs: await lines('for-each-ref', '--format=%(refname) %(objectname)'),
    commits: await lines('rev-list', '--all', '--topo-order'),
  };
}

/** Maps every path under a folder to the hash of its file. */
export function hashFiles(folder) {
  return Object.fromEntries(
    readdirSync(folder, { recursive: true, withFileTypes: true }).map((entry) => {
      const path = join(entry.parentPath, entry.name);
      return [path, entry.isFile() ? sha256(readFileSync(path)) : ''];
    }),
  );
}

/** Returns a command's JSON without ports and time-dependent fields, so that two servers' answers can be compared. */
export async function answerTo(user, line) {
  const text = await must(user.ssh(`${line} --json`));
  const portless = text.replace(/(localhost|\.test|127\.0\.0\.1):\d+/g, '$1').replace(/-p \d+ /g, '');
  return JSON.parse(portless, (key, value) => (/^(usedAt|spentToday|spentThisMonth)$/.test(key) ? undefined : value));
}

/** Repeats `step` until `stop` is called. `done` counts the finished steps. */
export function repeat(step) {
  const loop = { done: 0, on: true };
  const ended = (async () => {
    for (; loop.on; loop.done++) await step(loop.done + 1);
  })();
  loop.stop = () => {
    loop.on = false;
    return ended;
  };
  return loop;
}

/** Changes a file until `t` ends. `change` returns its new bytes, or null to remove it. */
export function corrupt(t, path, change) {
  const bytes = readFileSync(path);
  function put(content) {
    rmSync(path, { force: true });
    if (content) writeFileSync(path, content);
  }
  put(change(bytes));
  t.teardown(() => put(bytes));
}
