import { chmodSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { must, run, scratch } from '../test/support/run.js';
import { PROGRAM, startServer } from '../test/support/server.js';
import { ON_SERVER_CORE } from './load.js';
import { freePort, startPeer } from './support.js';

/** The `startServer` options that pin Berth to the CPU core for servers. */
export const PINNED = { command: [...ON_SERVER_CORE, process.execPath, PROGRAM, 'serve'] };
export const startPinned = (scope) => startServer(scope, {}, PINNED);

/** Creates a folder for a peer's files, with the same kind of certificate as Berth's, and picks its ports. */
async function preparePeer() {
  const folder = scratch();
  chmodSync(folder, 0o755);
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', 'key.pem'];
  const names = ['-subj', '/CN=peer.localhost', '-addext', 'subjectAltName=DNS:peer.localhost,IP:127.0.0.1'];
  await must(run('openssl', ['req', '-x509', ...key, ...names, '-out', 'cert.pem'], { cwd: folder }));
  return { folder, ports: { http: await freePort(), https: await freePort() } };
}

/** Starts nginx, and resolves to its ports. `body` goes inside the server block, and `before` goes ahead of it. */
export async function startNginx(scope, body, before = '') {
  const { folder, ports } = await preparePeer();
  const tempPaths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${folder}/${kind};`,
  );
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; worker_processes 1; pid ${folder}/pid; events {}
     http {
       access_log off; sendfile on; tcp_nopush on; keepalive_requests 1000000; open_file_cache max=1000; ${tempPaths.join(' ')}
       ssl_protocols TLSv1.3; ssl_certificate ${folder}/cert.pem; ssl_certificate_key ${folder}/key.pem;
       ssl_conf_command Ciphersuites TLS_AES_128_GCM_SHA256; ${before}
       server { listen 127.0.0.1:${ports.http}; listen 127.0.0.1:${ports.https} ssl http2; ${body} }
     }`,
  );
  await startPeer(scope, ports.https, [...ON_SERVER_CORE, 'nginx', '-e', 'stderr', '-c', join(folder, 'nginx.conf')]);
  return ports;
}

/** Starts Caddy, and resolves to its ports. `body` goes inside each site block. */
export async function startCaddy(scope, body) {
  const { folder, ports } = await preparePeer();
  const site = (address, more) => `${address} {\nbind 127.0.0.1\n${more}\n${body}\n}\n`;
  const sites = site(`http://:${ports.http}`, '') + site(`https://:${ports.https}`, 'tls cert.pem key.pem');
  writeFileSync(join(folder, 'Caddyfile'), `{\nadmin off\nauto_https off\n}\n${sites}`);
  const command = [...ON_SERVER_CORE, 'caddy', 'run', '--config', 'Caddyfile'];
  await startPeer(scope, ports.https, command, { cwd: folder, env: { HOME: folder } });
  return ports;
}

/** Node's built-in HTTP servers, which send one file from memory with no routing. */
const BARE_SERVER = `
  const [file, http, https] = process.argv.slice(1);
  const read = require('fs').readFileSync;
  const body = read(file);
  const answer = (_, response) => response.writeHead(200, { 'content-length': body.length }).end(body);
  const tls = { cert: read('cert.pem'), key: read('key.pem'), ciphers: 'TLS_AES_128_GCM_SHA256', allowHTTP1: true, noDelay: true };
  require('http').createServer(answer).listen(http, '127.0.0.1');
  require('http2').createSecureServer(tls, answer).listen(https, '127.0.0.1');`;

export async function startBareNode(scope, file) {
  const { folder, ports } = await preparePeer();
  const command = [...ON_SERVER_CORE, process.execPath, '-e', BARE_SERVER, file, `${ports.http}`, `${ports.https}`];
  await startPeer(scope, ports.https, command, { cwd: folder });
  return ports;
}
