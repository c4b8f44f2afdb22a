import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { Agent } from 'node:https';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import WebSocket from 'ws';
import { startMachineServer } from './machines.js';
import { ROOT, until } from './run.js';

export const startAppServer = (t, settings, options) =>
  startMachineServer(t, { BERTH_RUNTIME: 'sandbox', ...settings }, options);

/** Returns the files of an app that needs no build. */
export function webApp(version, more = {}) {
  const program = readFileSync(join(ROOT, 'test/support/web-app.cjs'));
  return { 'server.cjs': program, version, Procfile: 'web: node server.cjs\n', ...more };
}

export const json = (value) => JSON.stringify(value);

/** Returns the files of a site that is built by a shell command. */
export const builtBy = (build, more = {}) => ({ 'berth.json': json({ build, ...more }) });

/** Returns a push's output without git's `remote:` prefix and padding. */
export const said = ({ stderr }) => stderr.replace(/^remote: ?| +$/gm, '');

export async function logsOf(user, name, flags = '-n 10000') {
  return (await user.json(`logs ${name} ${flags}`)).map(({ source, line }) => `${source}: ${line}`).join('\n');
}

export async function untilLogged(user, name, pattern) {
  let last = '';
  const findInLogs = async () => {
    last = await logsOf(user, name);
    return pattern.test(last) && last;
  };
  return until(findInLogs, () => `${pattern} in:\n${last}`);
}

/**
 * Sends requests from `clients` concurrent loops until `stop` is called. `stop` resolves to each client's response
 * bodies, and all failures.
 */
export function steadyLoad(server, name, path = '/', clients = 4, pauseMs = 5) {
  const agent = new Agent({ keepAlive: true });
  const failures = [];
  let deadline = Date.now() + 300_000;
  async function client(_, number) {
    const answers = [];
    // Half of the clients send a body, because the proxy cannot retry such a request.
    const request = number % 2 ? { method: 'POST', body: 'x' } : {};
    for (; Date.now() < deadline; await sleep(pauseMs)) {
      const response = await server.get(name, path, { agent, ...request }).catch((error) => ({ text: error.message }));
      if (response.status === 200) answers.push(response.text);
      else failures.push(`${response.status} ${response.text}`);
    }
    return answers;
  }
  const running = Array.from({ length: clients }, client);
  return {
    async stop() {
      deadline = 0;
      const answers = await Promise.all(running);
      agent.destroy();
      return { answers, failures };
    },
  };
}

export async function openSocket(server, name, path = '/') {
  const host = `${name}.localhost`;
  const options = { ca: server.ca, servername: host, headers: { host } };
  const socket = new WebSocket(`wss://127.0.0.1:${server.ports.https}${path}`, options).on('error', () => {});
  const closed = new Promise((resolve) => socket.once('close', resolve));
  await once(socket, 'open');
  return {
    closed,
    close: () => socket.terminate(),
    async ask(text = 'hello') {
      socket.send(text);
      return `${(await Promise.race([once(socket, 'message'), closed.then(() => ['closed'])]))[0]}`;
    },
  };
}

/** Waits until builds and apps use exactly `count` machines. With `name`, it counts only that app's machines. */
export function untilBorrowed(server, count, name) {
  const where = name ? `app_id = (select id from apps where name = '${name}')` : 'app_id is not null';
  return until(
    async () => (await server.sql(`select 1 from machines where ${where}`)).length === count,
    `${count} machines`,
  );
}
