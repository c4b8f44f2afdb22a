/**
 * The entry point of an edge worker process. A worker takes connections from the server, terminates TLS, serves the
 * responses that the server has let it cache, and forwards the rest.
 */
import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { LRUCache } from 'lru-cache';
import { createCompressed } from '../../blobs/compressed.js';
import { openBlobStore } from '../../blobs/store.js';
import { createLog } from '../../lib/log.js';
import { createMeters } from '../../lib/meters.js';
import { keepTicksQuick } from '../../lib/ticks.js';
import { contextOf, type Pem } from '../../tls/contexts.js';
import { createForwarding } from '../forwarded.js';
import { createListeners } from '../listeners.js';
import { createPace } from '../pace.js';
import { createSendFile } from '../send-file.js';
import type { FromWorker, ToWorker, WorkerSettings } from './messages.js';
import { createRepeats } from './repeats.js';
import { openPassOn } from './socket.js';

const COUNTS_MS = 1000;
const CONTEXTS_KEPT = 1000;

/** Sends a message to the server. Errors are ignored, because this process exits as soon as the server is gone. */
const tell = (message: FromWorker): void => void process.send?.(message, () => {});

/**
 * Gets certificates from the server. The worker asks at every handshake, so it never uses a certificate that the server
 * would not.
 */
function askedCertificates() {
  const waiting = new Map<number, (pem: Pem | undefined) => void>();
  const contexts = new LRUCache<string, SecureContext, Pem>({
    max: CONTEXTS_KEPT,
    memoMethod: (_, __, { context: pem }) => contextOf(pem),
  });
  let lastId = 0;
  return {
    answer: (id: number, pem: Pem | undefined): void => waiting.get(id)?.(pem),
    async contextFor(host: string): Promise<SecureContext> {
      const id = ++lastId;
      tell({ type: 'certificate', id, host });
      const pem = await new Promise<Pem | undefined>((resolve) => waiting.set(id, resolve));
      waiting.delete(id);
      if (!pem) throw new Error('the server has none');
      return contexts.memo(pem.cert, { context: pem });
    },
  };
}

async function start(settings: WorkerSettings): Promise<void> {
  const [log, meters, certificates] = [createLog(settings.logLevel), createMeters(), askedCertificates()];
  const blobs = await openBlobStore(settings);
  const below = { ...settings, log, meters, blobs, forwarding: createForwarding(settings) };
  const parts = { ...below, compressed: createCompressed(below), pace: createPace(below) };
  const repeats = createRepeats({ ...parts, sendFile: createSendFile(parts), passOn: await openPassOn(parts) });
  const listeners = createListeners({ ...parts, handler: repeats.handler, contextFor: certificates.contextFor });
  listeners.https.setTicketKeys(Buffer.from(settings.ticketKeys, 'hex'));
  // Node starts its check for overdue headers on this event, which a worker's servers would never emit.
  for (const server of [listeners.http, listeners.https]) server.emit('listening');

  setInterval(() => {
    const { responses, refusals, connections } = meters;
    tell({ type: 'counts', responses: [...responses], refusals, connections: connections.http });
    responses.fill(0);
    meters.refusals = createMeters().refusals;
  }, COUNTS_MS);

  process.on('unhandledRejection', (error) => log.error({ err: error }, 'a background task failed'));
  process.on('message', (message: ToWorker, handle) => {
    if (message.type === 'connection' && handle) {
      const server = listeners[message.scheme];
      server.emit('connection', Object.assign(handle as Socket, { allowHalfOpen: message.scheme === 'http' }));
    } else if (message.type === 'repeat') repeats.keep(message);
    else if (message.type === 'certificate') certificates.answer(message.id, message.pem);
    else if (message.type === 'stop') void listeners.close().then(() => process.exit());
    else if (message.type === 'forget') {
      repeats.forget(message);
      tell({ type: 'done' });
    }
  });
  tell({ type: 'done' });
}

// Ignore signals. A service manager may signal every process, but the server decides when its workers stop.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => {});
process.stderr.on('error', () => {});
process.on('disconnect', () => process.exit());
process.once('message', (message: ToWorker) => message.type === 'start' && start(message.settings));
keepTicksQuick();
