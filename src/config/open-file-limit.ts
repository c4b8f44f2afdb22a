import { readFile } from 'node:fs/promises';
import type { Logger } from 'pino';
import { ifPresent } from '../lib/fs/files.js';
import type { Limits } from './limits.js';

/**
 * The fraction of the process's file descriptors that HTTP connections may use. It is below half because each
 * connection may need a second descriptor, to read a file or reach a machine. The descriptors that HTTP and SSH do not
 * use are left for Postgres, git and the like.
 */
const HTTP_SHARE = 0.4;
const SSH_SHARE = 0.1;

/**
 * Lowers the connection limits to fit the process's limit on open files, so that excess connections are refused before
 * descriptors run out.
 */
export async function fitToOpenFileLimit(limits: Limits, log: Logger): Promise<Limits> {
  const table = (await ifPresent(readFile('/proc/self/limits', 'utf8'))) ?? '';
  const descriptors = Number(/^Max open files +(\d+)/m.exec(table)?.[1] ?? Number.POSITIVE_INFINITY);
  const httpConnections = Math.min(limits.httpConnections, Math.floor(descriptors * HTTP_SHARE));
  const sshConnections = Math.min(limits.sshConnections, Math.floor(descriptors * SSH_SHARE));
  if (httpConnections === limits.httpConnections && sshConnections === limits.sshConnections) return limits;

  const httpAddressConnections = Math.min(limits.httpAddressConnections, Math.ceil(httpConnections / 2));
  const lowered = { httpConnections, httpAddressConnections, sshConnections };
  log.info({ descriptors, ...lowered }, 'lowered the limits on connections; for more, raise the limit on open files');
  return { ...limits, ...lowered };
}
