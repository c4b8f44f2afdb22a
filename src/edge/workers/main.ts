/**
 * The entry point of an edge worker process. A worker takes connections from the server, terminates TLS, serves the
 * responses that the server has let it cache, and forwards the rest.
 */
import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { createMeters } from '../../core/quotas/meters.js';
import { keepNextTickFast } from '../../lib/async/next-tick-workaround.js';
import { createLog } from '../../lib/logger.js';
import { type Pem, secureContextFrom } from '../../services/tls/secure-context.js';
import { openBlobStore } from '../../storage/blobs/blob-store.js';
import { createCompressedBlobs } from '../../storage/blobs/compressed-blobs.js';
import { createForwarding } from '../http/proxy-headers.js';
import { createSlowClientGuard } from '../http/slow-client-guard.js';
import { createHttpListeners } from '../listeners/listeners.js';
import { createSendFile } from '../static/send-file.js';
import type { FromWorker, ToWorker, WorkerSettings } from './messages.js';
import { createWorkerResponseCache } from './response-cache.js';
import { createServerForwarder } from './worker-socket.js';

const METRICS_INTERVAL_MS = 1000;
const MAX_CACHED_CONTEXTS = 1000;

/** Sends a message to the server. Errors are ignored, because this process exits as soon as the server is gone. */
const sendToServer = (message: FromWorker): void => void process.send?.(message, () => {});

/**
 * Fetches TLS certificates from the server process. The worker asks again at every handshake, so it never uses a
 * certificate that the server has since replaced or dropped.
 */
function createCertificateClient() {
  const waiting = new Map<number, (pem: Pem | undefined) => void>();
  const contexts = new LRUCache<string, SecureContext, Pem>({
    max: MAX_CACHED_CONTEXTS,
    memoMethod: (_, __, { context: pem }) => secureContextFrom(pem),
  });
  let lastId = 0;
  return {
    answer: (id: number, pem: Pem | undefined): void => waiting.get(id)?.(pem),
    async contextFor(host: string): Promise<SecureContext> {
      const id = ++lastId;
      sendToServer({ type: 'certificate', id, host });
      const pem = await new Promise<Pem | undefined>((resolve) => waiting.set(id, resolve));
      waiting.delete(id);
      if (!pem) throw new Error('the server process has no certificate for this host');
      return contexts.memo(pem.cert, { context: pem });
    },
  };
}

async function start(settings: WorkerSettings): Promise<void> {
  const { storage, trustedProxies, balancers, limits, fallback } = settings;
  const log = createLog(settings.logLevel);
  const meters = createMeters();
  const certificates = createCertificateClient();
  const blobs = await openBlobStore({ storage, limits });
  const compressedBlobs = createCompressedBlobs({ storage, blobs, log });
  const forwarding = createForwarding({ trustedProxies });
  const slowClients = createSlowClientGuard({ limits, meters });
  const sendFile = createSendFile({ blobs, compressedBlobs, limits });
  const forwardToServer = await createServerForwarder(settings);
  const responseCache = createWorkerResponseCache({
    forwarding,
    compressedBlobs,
    slowClients,
    sendFile,
    forwardToServer,
  });
  const listeners = createHttpListeners({
    slowClients,
    fallback,
    trustedProxies,
    balancers,
    limits,
    meters,
    log,
    handler: responseCache.handler,
    contextFor: certificates.contextFor,
  });
  listeners.https.setTicketKeys(Buffer.from(settings.ticketKeys, 'hex'));
  // Node starts checking for overdue request headers when a server emits `listening`. A worker's servers never listen,
  // because they are handed their sockets, so emit the event by hand.
  for (const server of [listeners.http, listeners.https]) server.emit('listening');

  setInterval(() => {
    const { responses, refusals, connections } = meters;
    sendToServer({ type: 'counts', responses: [...responses], refusals, connections: connections.http });
    responses.fill(0);
    meters.refusals = createMeters().refusals;
  }, METRICS_INTERVAL_MS);

  process.on('unhandledRejection', (error) => log.error({ err: error }, 'a background task failed'));
  process.on('message', (message: ToWorker, handle) => {
    if (message.type === 'connection' && handle) {
      const server = listeners[message.scheme];
      server.emit('connection', Object.assign(handle as Socket, { allowHalfOpen: message.scheme === 'http' }));
    } else if (message.type === 'repeat') responseCache.store(message);
    else if (message.type === 'certificate') certificates.answer(message.id, message.pem);
    else if (message.type === 'stop') void listeners.close().then(() => process.exit());
    else if (message.type === 'forget') {
      responseCache.invalidate(message);
      sendToServer({ type: 'done' });
    }
  });
  sendToServer({ type: 'done' });
}

// Ignore signals. A service manager may signal every process, but the server decides when its workers stop.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => {});
process.stderr.on('error', () => {});
process.on('disconnect', () => process.exit());
process.once('message', (message: ToWorker) => message.type === 'start' && start(message.settings));
keepNextTickFast();
