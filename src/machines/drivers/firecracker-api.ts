import { request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { errorCode } from '../../lib/errors.js';

const SOCKET_WAIT_MS = 20_000;
const CALL_TIMEOUT_MS = 30_000;

export type FirecrackerApi = (method: 'PUT' | 'PATCH', path: string, body: object) => Promise<void>;

/**
 * Creates a client for Firecracker's API, which is JSON over HTTP on a Unix socket. If the socket is not ready yet, a
 * call is retried for up to SOCKET_WAIT_MS, as long as `isAlive` returns true.
 */
export function createFirecrackerApi(socketPath: string, isAlive: () => boolean): FirecrackerApi {
  const send: FirecrackerApi = (method, path, body) =>
    new Promise((resolve, reject) => {
      const headers = { 'content-type': 'application/json' };
      const signal = AbortSignal.timeout(CALL_TIMEOUT_MS);
      const call = request({ socketPath, method, path, headers, signal, agent: false }, (response) => {
        let text = '';
        response.on('data', (chunk: Buffer) => {
          text = (text + chunk).slice(0, 1000);
        });
        response.on('error', reject).on('end', () => {
          if (response.statusCode === 204) resolve();
          else reject(new Error(`Firecracker refused ${method} ${path}: ${text}`));
        });
      });
      call.on('error', reject).end(JSON.stringify(body));
    });

  return async (method, path, body) => {
    for (const deadline = Date.now() + SOCKET_WAIT_MS; ; await sleep(10)) {
      try {
        return await send(method, path, body);
      } catch (error) {
        if (!['ENOENT', 'ECONNREFUSED'].includes(errorCode(error) ?? '') || !isAlive() || Date.now() > deadline)
          throw error;
      }
    }
  };
}
