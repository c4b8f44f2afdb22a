import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { createSecureServer, type Http2SecureServer, type ServerHttp2Session } from 'node:http2';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Limits } from '../lib/limits.js';
import type { Certificates } from '../tls/certificates.js';
import type { Certificate } from '../tls/local-ca.js';
import type { Handler } from './handler.js';
import { onIdle } from './idle.js';
import type { Locator } from './locate.js';
import { upgradeHandler } from './upgrades.js';

/** A handshake may wait for a certificate that is on its way. */
const HANDSHAKE_MS = 15_000;
const HEADERS_MS = 30_000;
const MAX_HEADER_BYTES = 16_384;
const MAX_STREAMS = 128;
const STOP_GRACE_MS = 5000;

/** Only forward-secret AEAD ciphers, the cheapest first. */
const CIPHERS =
  'TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256:ECDHE+AESGCM:ECDHE+CHACHA20';

export interface Listeners {
  http: Server;
  https: Http2SecureServer;
  /** Lets answers that are under way finish, within a few seconds. */
  close(): Promise<void>;
}

interface Options {
  handler: Handler;
  locator: Locator;
  certificates: Certificates;
  /** For clients that name no host. */
  fallback: Certificate;
  domain: string;
  limits: Limits;
  log: Logger;
}

export function createListeners({ handler, locator, certificates, fallback, domain, limits, log }: Options): Listeners {
  const sockets = new Set<Socket>();
  const sessions = new Set<ServerHttp2Session>();

  const http = createServer({ noDelay: true }, handler);
  const https = createSecureServer(
    {
      allowHTTP1: true,
      noDelay: true,
      cert: fallback.chain,
      key: fallback.key,
      ciphers: CIPHERS,
      honorCipherOrder: true,
      handshakeTimeout: HANDSHAKE_MS,
      settings: { maxConcurrentStreams: MAX_STREAMS, maxHeaderListSize: MAX_HEADER_BYTES },
      SNICallback(serverName, done) {
        // An unknown name gets the bare domain's certificate: anyone can invent names, and each would cost an issue.
        const host = serverName.toLowerCase();
        certificates.contextFor(locator.knows(host) ? host : domain).then(
          (context) => done(null, context),
          (error: Error) => {
            log.error({ err: error, host }, 'could not get a certificate');
            done(error);
          },
        );
      },
    },
    // HTTP/2's compatibility objects have every member that the handler uses.
    (request, response) => handler(request as unknown as IncomingMessage, response as unknown as ServerResponse),
  );

  https.on('session', (session) => sessions.add(session.once('close', () => sessions.delete(session))));
  for (const server of [http, https]) {
    // The idle limit also covers the wait between requests, which saves two new timers for each.
    Object.assign(server, { headersTimeout: HEADERS_MS, keepAliveTimeout: 0, requestTimeout: 0 });
    server.setTimeout(limits.httpIdle * 1000);
    server.on('timeout', (connection: Socket) => onIdle(connection, limits));
    server.on('upgrade', upgradeHandler(handler, server === http ? http : undefined));
    server.on('connection', (socket: Socket) => sockets.add(socket.once('close', () => sockets.delete(socket))));
  }

  return {
    http,
    https,
    async close() {
      for (const server of [http, https]) server.close();
      for (const session of sessions) session.close();
      for (const deadline = Date.now() + STOP_GRACE_MS; sockets.size > 0 && Date.now() < deadline; await sleep(25)) {
        for (const server of [http, https]) http.closeIdleConnections.call(server);
      }
      for (const socket of sockets) socket.destroy();
    },
  };
}
