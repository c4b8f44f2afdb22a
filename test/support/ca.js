import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import net from 'node:net';
import { join } from 'node:path';
import { connect } from 'node:tls';
import { startDns } from './dns.js';
import { must, run, scratch, start, until } from './run.js';
import { startServer } from './server.js';

export const DOMAIN = 'berth.test';

/** Creates a self-signed certificate and its key, and resolves to the paths of the two PEM files. */
export async function makeCertificate(names, days = 30) {
  const folder = scratch();
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const commonArgs = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /O=Test'.split(' ');
  const certificateArgs = ['-days', `${days}`, '-addext', `subjectAltName=${names}`, '-out', cert, '-keyout', key];
  await must(run('openssl', [...commonArgs, ...certificateArgs]));
  return { cert, key };
}

/** Resolves to the certificate that a server presents for a host name, without verifying it. */
export async function offered(server, servername) {
  const socket = connect({ host: '127.0.0.1', port: server.ports.https, servername, rejectUnauthorized: false });
  await once(socket, 'secureConnect');
  const { subjectaltname: names, serialNumber: serial, issuer, raw } = socket.getPeerCertificate();
  socket.destroy();
  return { names, serial, issuer: issuer.CN, raw };
}

async function listenOnFreePort(t, server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close().closeAllConnections?.());
  return server.unref().address().port;
}

async function freePort() {
  const server = net.createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

const agent = new https.Agent({ keepAlive: true });

function httpsRequest(port, ca, { method, url, headers }, body) {
  return new Promise((resolve, reject) => {
    const target = { host: '127.0.0.1', port, ca, method, path: url, headers, agent };
    const request = https.request(target, async (response) => {
      resolve({
        status: response.statusCode,
        headers: response.headers,
        text: `${Buffer.concat(await response.toArray())}`,
      });
    });
    request.on('error', reject).end(body);
  });
}

/** Starts Pebble. It cannot pick its own ports, so this retries if another process takes the chosen ones first. */
async function startPebble(t, settings, dns, tries = 5) {
  const [port, managementPort] = [await freePort(), await freePort()];
  const addresses = { listenAddress: `127.0.0.1:${port}`, managementListenAddress: `127.0.0.1:${managementPort}` };
  const file = join(scratch(), 'pebble.json');
  writeFileSync(file, JSON.stringify({ pebble: { ...addresses, ...settings } }));
  const env = { PEBBLE_VA_NOSLEEP: '1', PEBBLE_WFE_NONCEREJECT: '0', PEBBLE_AUTHZREUSE: '0' };
  const pebble = start('pebble', ['-strict=false', '-config', file, '-dnsserver', dns.address], { env });
  t.teardown(() => pebble.child.kill() && pebble.done);
  const get = (listenPort, url) =>
    httpsRequest(listenPort, readFileSync(settings.certificate), { url }).catch(() => undefined);
  const ready = async () => (await get(port, '/dir')) && get(managementPort, '/roots/0');
  const root = await until(async () => (pebble.child.exitCode === null ? ready() : {}));
  if (root.text) return { port, root: root.text };
  const { stdout, stderr } = await pebble.done;
  if (tries === 1) throw new Error(`Pebble did not start:\n${stdout}${stderr}`);
  return startPebble(t, settings, dns, tries - 1);
}

export const refusal = (status, type, detail, headers) => ({
  status,
  headers: { 'content-type': 'application/problem+json', ...headers },
  text: JSON.stringify({ type: `urn:ietf:params:acme:error:${type}`, detail }),
});

/**
 * Starts Debian's Pebble behind a proxy that records each order. The proxy also serves ARI while `windows` is set, and
 * runs the functions in `faults`. Each gets `{ path, payload, pass }`, and may return a response to replace Pebble's.
 */
export async function startCa(t, dns, { lifetime } = {}) {
  const pair = await makeCertificate('IP:127.0.0.1');
  const tls = { cert: readFileSync(pair.cert), key: readFileSync(pair.key) };
  const ca = { orders: [], faults: new Set(), windows: undefined, accounts: new Set() };

  // Pebble needs the HTTP port before the server has chosen one, so it connects through a relay.
  const relay = net.createServer(async (socket) => {
    const upstream = net.connect(await ca.httpPort(), '127.0.0.1');
    for (const [from, to] of [
      [socket, upstream],
      [upstream, socket],
    ])
      from.on('error', () => to.destroy()).pipe(to);
  });
  const settings = {
    certificate: pair.cert,
    privateKey: pair.key,
    httpPort: await listenOnFreePort(t, relay),
    tlsPort: 1,
  };
  const pebble = await startPebble(t, { ...settings, certificateValidityPeriod: lifetime }, dns);

  async function respond(request) {
    const { url: path, headers } = request;
    const body = Buffer.concat(await request.toArray());
    const signed = body.length > 0 && JSON.parse(body).payload;
    const payload = signed ? JSON.parse(Buffer.from(signed, 'base64url')) : {};
    const pass = () => httpsRequest(pebble.port, tls.cert, request, body);
    if (path === '/order-plz')
      ca.orders.push({ names: payload.identifiers.map(({ value }) => value).join(), ...payload });
    for (const fault of [...ca.faults].reverse()) {
      const injected = await fault({ path, payload, pass });
      if (injected) return injected;
    }
    if (path.startsWith('/ari/')) {
      const suggestedWindow = ca.windows[path.slice('/ari/'.length)];
      return suggestedWindow
        ? { status: 200, text: JSON.stringify({ suggestedWindow }) }
        : refusal(404, 'malformed', 'Unknown');
    }
    const pebbleResponse = await pass();
    if (path === '/sign-me-up') ca.accounts.add(pebbleResponse.headers.location);
    if (path !== '/dir' || !ca.windows) return pebbleResponse;
    return {
      ...pebbleResponse,
      text: JSON.stringify({ ...JSON.parse(pebbleResponse.text), renewalInfo: `https://${headers.host}/ari` }),
    };
  }

  const proxy = https.createServer(tls, (request, response) =>
    respond(request).then(
      ({ status, headers, text }) => {
        const { 'content-length': _, 'transfer-encoding': __, ...forwardedHeaders } = headers ?? {};
        response.writeHead(status, forwardedHeaders).end(text);
      },
      () => response.destroy(),
    ),
  );
  ca.root = join(scratch(), 'root.pem');
  writeFileSync(ca.root, pebble.root);
  ca.settings = {
    BERTH_ACME_URL: `https://127.0.0.1:${await listenOnFreePort(t, proxy)}/dir`,
    NODE_EXTRA_CA_CERTS: pair.cert,
  };
  ca.ordersFor = (names) => ca.orders.filter((order) => order.names === names);
  return ca;
}

/**
 * Starts a server with its own DNS server and CA. `prepare` runs before the server starts, and may return more
 * settings.
 */
export async function startPublicServer(t, { prepare, ...options } = {}) {
  const dns = await startDns(t, { [`A ${DOMAIN}`]: ['127.0.0.1'], [`A *.${DOMAIN}`]: ['127.0.0.1'] });
  const ca = await startCa(t, dns, options);
  let server;
  // The server places its first order while it is still starting, so wait until its ports are known.
  const port = (kind) => until(() => server?.pid === server?.running.child.pid && server?.ports[kind]);
  ca.httpPort = () => port('http');
  const settings = { ...ca.settings, BERTH_DOMAIN: DOMAIN, BERTH_DNS_SERVERS: dns.address };
  server = await startServer(t, { ...settings, ...(await prepare?.({ dns, ca, port })) });

  /** Runs the real curl, trusting only the CA's root. */
  const curl = (host, path = '/', ...flags) => {
    const authority = `${host}:${server.ports.https}`;
    return run('curl', [
      '-sS',
      '--cacert',
      ca.root,
      '--resolve',
      `${authority}:127.0.0.1`,
      ...flags,
      `https://${authority}${path}`,
    ]);
  };
  /** Waits until a stored certificate meets the SQL `condition`, and resolves to its row. */
  const stored = (name, condition = 'chain is not null') =>
    until(
      async () => (await server.sql(`select * from certificates where name = $1 and ${condition}`, [name]))[0],
      () => `${name} where ${condition}\n${server.running.stderr()}`,
    );
  return { server, dns, ca, curl, stored };
}
