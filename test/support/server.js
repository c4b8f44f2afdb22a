import { closeSync, openSync, readFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import pg from 'pg';
import { seedCluster } from './cluster.js';
import { ROOT, run, scratch, start, until } from './run.js';

export const PROGRAM = join(ROOT, 'dist/cli/main.js');
export const ANY_PORTS = { BERTH_SSH_PORT: '0', BERTH_HTTP_PORT: '0', BERTH_HTTPS_PORT: '0' };

/** `TEST_WORKERS=2 npm test` puts workers in front of every server. */
const workerSettings = process.env.TEST_WORKERS && { BERTH_WORKERS: process.env.TEST_WORKERS };

export const berth = (args, env) => run(process.execPath, [PROGRAM, ...args], { env });

/**
 * Starts the built server on free ports, and stops it when `t` ends. Its database is copied from an empty template. A
 * test that sets BERTH_DATA gets a real first start instead.
 */
export async function startServer(
  t,
  settings = {},
  { command = [process.execPath, PROGRAM, 'serve'], ...options } = {},
) {
  const home = scratch();
  const env = {
    BERTH_DATA: join(home, 'data'),
    BERTH_CACHE: join(home, 'cache'),
    ...ANY_PORTS,
    ...workerSettings,
    ...settings,
  };
  const server = { env, data: env.BERTH_DATA, domain: env.BERTH_DOMAIN ?? 'localhost' };

  // Creating a TLS context costs as much as a handshake, so requests share one unless they have custom options.
  let secureContext;

  server.start = async (overrides = {}, [program, ...args] = command) => {
    const running = start(program, args, { env: { ...env, ...overrides }, ...options });
    server.running = running;
    await until(
      () => running.stdout().includes('Berth is ready') || running.child.exitCode !== null,
      running.stderr,
      500,
    );
    if (running.child.exitCode !== null) throw new Error(`The server did not start:\n${(await running.done).stderr}`);
    Object.assign(server, JSON.parse(readFileSync(join(server.data, 'server.json'), 'utf8')));
    server.ca = readFileSync(join(server.data, 'ca.pem'));
    secureContext = createSecureContext({ ca: server.ca });
    server.adminCode = /join@\S+ (\S+)/.exec(running.stdout())?.[1];
  };

  server.stop = (signal = 'SIGTERM') => {
    server.running.child.kill(signal);
    return server.running.done;
  };

  /** Opens a request, which always connects to loopback. `name` is a subdomain, or '' for the bare domain. */
  server.open = (name, path = '/', { secure = true, headers, ...more } = {}) => {
    const host = name ? `${name}.${server.domain}` : server.domain;
    const port = secure ? server.ports.https : server.ports.http;
    const target = { host: '127.0.0.1', port, path, agent: false, headers: { host: `${host}:${port}`, ...headers } };
    const canShareContext = Object.keys(more).every((option) => ['method', 'agent'].includes(option));
    const trust = { ca: server.ca, ...(canShareContext && { secureContext }) };
    return (secure ? https : http).request({ ...target, ...trust, servername: host, ...more });
  };

  server.get = (name, path, { body, ...options } = {}) =>
    new Promise((resolve, reject) => {
      const request = server.open(name, path, options).on('error', reject);
      request.end(body).on('response', (response) => {
        response.toArray().then((chunks) => {
          const bytes = Buffer.concat(chunks);
          resolve({ status: response.statusCode, headers: response.headers, bytes, text: bytes.toString() });
        }, reject);
      });
    });

  server.text = async (name, path) => (await server.get(name, path)).text;

  /** Connects to the server's Postgres, to inspect state or hold locks. */
  server.connect = async () => {
    const folder = openSync(join(server.data, 'postgres'), 'r');
    const client = new pg.Client({ host: `/proc/self/fd/${folder}`, port: 5432, user: 'berth', database: 'postgres' });
    await client
      .on('error', () => {})
      .connect()
      .finally(() => closeSync(folder));
    return client;
  };

  server.sql = async (text, values) => {
    const client = await server.connect();
    return (await client.query(text, values).finally(() => client.end())).rows;
  };

  /** Returns the log lines at the level 'error'. */
  server.errors = () =>
    server.running
      .stderr()
      .split('\n')
      .filter((line) => line.includes('"level":"error"'));

  if (!settings.BERTH_DATA && !env.BERTH_DATABASE_URL && !env.BERTH_DATABASE_URL_FILE) await seedCluster(server.data);
  t.teardown(() => server.stop());
  await server.start();
  return server;
}
