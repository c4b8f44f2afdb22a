import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import {
  createSecureServer,
  type Http2SecureServer,
  type SecureServerOptions,
  type ServerHttp2Session,
} from 'node:http2';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { SecureContext } from 'node:tls';
import type { Logger } from 'pino';
import type { CountedLimit } from '../../core/quotas/meters.js';
import { errorCode } from '../../lib/errors.js';
import type { Pem } from '../../services/tls/secure-context.js';
import { handleIdleTimeout } from '../http/idle-timeout.js';
import { createCountingResponseClasses } from '../http/response-metrics.js';
import type { SlowClientGuard } from '../http/slow-client-guard.js';
import type { HttpHandler } from '../request-router.js';
import { type ConnectionLimiterOptions, createConnectionLimiter } from './connection-limiter.js';
import { upgradeHandler } from './upgrades.js';

const STOP_GRACE_MS = 5000;
/** How often Node checks for requests whose headers are overdue. */
const HEADERS_CHECK_MS = 1000;

/** Maps the code of the error with which Node closes a connection to the limit that the connection exceeded. */
const LIMIT_OF_ERROR: Record<string, CountedLimit> = {
  ERR_TLS_HANDSHAKE_TIMEOUT: 'tlsHandshakeTime',
  HPE_HEADER_OVERFLOW: 'httpHeaders',
  ERR_HTTP_REQUEST_TIMEOUT: 'httpHeadersTime',
};

/** Only forward-secret AEAD ciphers, the cheapest first. */
const CIPHERS =
  'TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256:ECDHE+AESGCM:ECDHE+CHACHA20';

export interface HttpListeners {
  http: Server;
  https: Http2SecureServer;
  /** Stops listening, and gives responses in progress a few seconds to finish. */
  close(): Promise<void>;
}

interface Options extends ConnectionLimiterOptions {
  slowClients: SlowClientGuard;
  handler: HttpHandler;
  contextFor(host: string): Promise<SecureContext>;
  /** The certificate for clients that send no SNI host name. */
  fallback: Pem;
  log: Logger;
}

function secureOptions({ contextFor, fallback, limits, log }: Options): SecureServerOptions {
  return {
    allowHTTP1: true,
    noDelay: true,
    ...fallback,
    ciphers: CIPHERS,
    honorCipherOrder: true,
    handshakeTimeout: limits.tlsHandshakeTime * 1000,
    settings: { maxConcurrentStreams: limits.httpStreams, maxHeaderListSize: limits.httpHeaders },
    SNICallback(serverName, done) {
      const host = serverName.toLowerCase();
      contextFor(host).then(
        (context) => done(null, context),
        (error: Error) => {
          log.error({ err: error, host }, 'could not get a certificate');
          done(error);
        },
      );
    },
  };
}

/** Creates the public HTTP and HTTPS servers, with connection limits and timeouts. The caller makes them listen. */
export function createHttpListeners(options: Options): HttpListeners {
  const { handler, slowClients, limits, meters } = options;
  const { sockets, createLimitedServer } = createConnectionLimiter(options);
  const sessions = new Set<ServerHttp2Session>();
  const { Http1, Http2 } = createCountingResponseClasses(meters);
  const stopSlowClientChecks = slowClients.start(sockets);

  const http = createLimitedServer((serve) => createServer({ noDelay: true, ServerResponse: Http1 }, serve), handler);
  const https = createLimitedServer(
    (serve) =>
      createSecureServer(
        { ...secureOptions(options), Http1ServerResponse: Http1, Http2ServerResponse: Http2 },
        // Node's HTTP/2 request and response have every member that the handler uses, so the casts are safe.
        (request, response) => serve(request as unknown as IncomingMessage, response as unknown as ServerResponse),
      ),
    handler,
  );

  function countRefusal(error: Error): void {
    const limit = LIMIT_OF_ERROR[errorCode(error) ?? ''];
    if (limit) meters.refusals[limit]++;
  }
  http.on('connection', (socket) => socket.off('error', countRefusal).on('error', countRefusal));
  https.on('secureConnection', (socket) => socket.on('error', countRefusal)).on('tlsClientError', countRefusal);

  https.on('session', (session) => sessions.add(session.once('close', () => sessions.delete(session))));
  for (const server of [http, https]) {
    Object.assign(server, {
      maxHeaderSize: limits.httpHeaders,
      headersTimeout: limits.httpHeadersTime * 1000,
      connectionsCheckingInterval: HEADERS_CHECK_MS,
      // These two timeouts are off, which saves two timers per request. The idle limit, set below, also covers the wait
      // between requests.
      keepAliveTimeout: 0,
      requestTimeout: 0,
    });
    server.setTimeout(limits.httpIdle * 1000);
    server.on('timeout', (connection: Socket) => handleIdleTimeout(connection, limits));
    server.on('upgrade', upgradeHandler(handler, server === http ? http : undefined));
  }

  return {
    http,
    https,
    async close() {
      stopSlowClientChecks();
      for (const server of [http, https]) server.close();
      for (const session of sessions) session.close();
      for (const deadline = Date.now() + STOP_GRACE_MS; sockets.size > 0 && Date.now() < deadline; await sleep(25)) {
        for (const server of [http, https]) http.closeIdleConnections.call(server);
      }
      for (const socket of sockets) socket.destroy();
    },
  };
}
