import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { connect, type Socket } from 'node:net';
import { connect as connectSecurely } from 'node:tls';
import type { IncusConfig } from '../../config/incus-config.js';
import { timeoutSignal } from '../../lib/async/abort-signals.js';
import { BerthError, errorCode } from '../../lib/errors.js';
import { decodeText } from '../../lib/text/strings.js';

const DEFAULT_SOCKETS = [
  '/var/lib/incus/unix.socket',
  '/var/snap/lxd/common/lxd/unix.socket',
  '/var/lib/lxd/unix.socket',
];
const DEFAULT_PORT = 8443;
const CONNECT_MS = 5000;
const KEEPALIVE_MS = 10_000;

export function clusterUnreachableError(reason: unknown): BerthError {
  return new BerthError({
    code: 'unavailable',
    message: `The cluster that runs machines cannot be reached (${errorCode(reason) ?? 'it does not answer'}).`,
    fix: "Try again shortly. If it continues, the server's operator can run: berth doctor",
  });
}

async function readPem(path: string, variable: string): Promise<string> {
  const text = await readFile(path)
    .then(decodeText)
    .catch(() => '');
  if (text.includes('-----BEGIN ')) return text;
  const message = `The file that ${variable} names cannot be read, or is not in the PEM format.`;
  throw new BerthError({ code: 'not_set_up', message, fix: "The server's operator can check its path and its owner." });
}

/**
 * Opens a socket to one cluster member. The TLS files are read each time, so that a renewed certificate needs no
 * restart.
 */
async function open(url: string, tls: IncusConfig['tls']): Promise<Socket> {
  if (!tls) return connect(url);
  const [cert, key, ca] = await Promise.all([
    readPem(tls.cert, 'BERTH_INCUS_CERT'),
    readPem(tls.key, 'BERTH_INCUS_KEY'),
    readPem(tls.serverCert, 'BERTH_INCUS_SERVER_CERT'),
  ]);
  const { hostname, port } = new URL(url);
  const pinned = new X509Certificate(ca).fingerprint256;
  // All members share one certificate, which does not list their host names. So compare its fingerprint with the
  // configured certificate's, instead of checking the host name.
  return connectSecurely({
    ...{ host: hostname.replace(/^\[|\]$/g, ''), port: Number(port) || DEFAULT_PORT, cert, key, ca },
    checkServerIdentity: (_, { fingerprint256 }) =>
      fingerprint256 === pinned ? undefined : Object.assign(new Error(), { code: 'another certificate' }),
  });
}

/**
 * Returns a function that connects to the cluster. It tries the member that last answered, then the others. Trying
 * another member cannot repeat a request, because nothing is sent until a connection is open.
 */
export function createIncusConnector({ urls, tls }: IncusConfig): () => Promise<Socket> {
  let candidates = urls.length > 0 ? urls : DEFAULT_SOCKETS;
  return async () => {
    let failure: unknown;
    for (const url of candidates) {
      let socket: Socket | undefined;
      try {
        socket = (await open(url, tls)).on('error', () => {});
        await once(socket, tls ? 'secureConnect' : 'connect', { signal: timeoutSignal(CONNECT_MS) });
        candidates = [url, ...candidates.filter((other) => other !== url)];
        return socket.setNoDelay().setKeepAlive(true, KEEPALIVE_MS);
      } catch (error) {
        socket?.destroy();
        if (error instanceof BerthError) throw error;
        if (errorCode(error) === 'ABORT_ERR') failure = undefined;
        else if (!failure || errorCode(error) !== 'ENOENT') failure = error;
      }
    }
    throw clusterUnreachableError(failure);
  };
}
