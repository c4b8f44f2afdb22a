/* A worker: a process that takes connections from the server, ends their TLS, and answers what it has been told that it can. */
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

/** If the server has gone, so has this process in a moment. */
const tell = (message: FromWorker): void => void process.send?.(message, () => {});

/** The server is asked at each handshake, so that a worker never has a certificate that the server would not give. */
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
  // Node starts looking for overdue headers at this event.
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

// A service manager may signal every process, and it is for the server to end its workers.
for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP']) process.on(signal, () => {});
process.stderr.on('error', () => {});
process.on('disconnect', () => process.exit());
process.once('message', (message: ToWorker) => message.type === 'start' && start(message.settings));
keepTicksQuick();
