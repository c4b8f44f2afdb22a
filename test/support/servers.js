// Helpers for running several servers on one Postgres.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import pg from 'pg';
import { startPostgres } from '#src/storage/db/embedded/postgres.js';
import { seedCluster } from './cluster.js';
import { scratch, start, until } from './run.js';

/** Returns a random loopback address. No other test uses it, so a port that is chosen in advance stays free. */
export const ownAddress = () => `127.${[...randomBytes(3)].map((byte) => 1 + (byte % 250)).join('.')}`;

/**
 * Starts a TCP relay to the socket at `path`. `setCut(true)` simulates a network partition: connections stay open, but
 * no data passes.
 */
async function startRelay(t, path) {
  const pairs = new Set();
  let isCut = false;
  const updateFlow = (pair) =>
    pair.map((from, index) => (isCut ? from.unpipe().pause() : from.unpipe().pipe(pair[1 - index])));
  const relay = createServer({ noDelay: true }, (incoming) => {
    const pair = [incoming, connect(path)];
    pairs.add(pair);
    for (const socket of pair)
      socket.on('error', () => {}).on('close', () => pairs.delete(pair) && pair.map((each) => each.destroySoon()));
    updateFlow(pair);
  });
  await once(relay.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => relay.close());
  return {
    url: `postgres://berth@127.0.0.1:${relay.unref().address().port}/shared`,
    setCut(shouldCut) {
      isCut = shouldCut;
      pairs.forEach(updateFlow);
    },
  };
}

/** Starts an empty database. Each server connects through its own `link()`, so that it can be cut off alone. */
export async function startDatabase(t) {
  const data = join(scratch(), 'data');
  await seedCluster(data);
  const { connection, stop } = await startPostgres({ data, log: { debug() {}, warn() {}, error() {} } });
  t.teardown(stop);
  async function query(database, text, values) {
    const client = new pg.Client({ ...connection, database });
    await client.connect();
    return (await client.query(text, values).finally(() => client.end())).rows;
  }
  await query('postgres', 'create database shared');
  return {
    sql: (text, values) => query('shared', text, values),
    link: () => startRelay(t, `${connection.host}/.s.PGSQL.5432`),
  };
}

/** Starts HAProxy at `address`, balancing round-robin over `servers` on ports 2222, 8080 and 8443. */
export async function startBalancer(t, address, servers) {
  const ports = { ssh: 2222, http: 8080, https: 8443 };
  const sections = Object.entries(ports).map(([name, port]) => {
    const version = name === 'http' ? 'send-proxy' : 'send-proxy-v2';
    const lines = servers.map(
      (each, index) => `server s${index} 127.0.0.1:${each.ports[name]} source ${address} ${version}`,
    );
    return `listen ${name}\nbind ${address}:${port}\n${lines.join('\n')}\n`;
  });
  const file = join(scratch(), 'haproxy.cfg');
  const defaults = 'mode tcp\nretries 2\noption redispatch 1\ntimeout connect 2s\ntimeout client 1h\ntimeout server 1h';
  writeFileSync(file, `global\nmaxconn 200\ndefaults\n${defaults}\n${sections.join('')}`);
  const balancer = start('haproxy', ['-db', '-f', file]);
  t.teardown(() => balancer.child.kill() && balancer.done);
  const isListening = () =>
    new Promise((resolve) => {
      const socket = connect(ports.https, address, () => resolve(socket.destroy())).on('error', () => resolve(false));
    });
  await Promise.race([until(isListening), balancer.done.then(({ stderr }) => Promise.reject(new Error(stderr)))]);
  return ports;
}
