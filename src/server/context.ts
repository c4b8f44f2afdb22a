import type { Logger } from 'pino';
import type { Addresses } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import type { Limits } from '../config/limits.js';
import type { Meters } from '../core/quotas/meters.js';
import type { CleanupStack } from '../lib/async/cleanup-stack.js';

/** The configuration and shared objects that are passed to each function that builds a part of the server. */
export interface ServerContext {
  config: Config;
  /** The configured limits, lowered to fit the process's limit on open files. */
  limits: Limits;
  addresses: Addresses;
  /** The folders whose free space is watched. */
  diskPaths: { data: string; storage: string };
  meters: Meters;
  log: Logger;
  /**
   * Code that opens a resource adds its `close` function here. The server calls them in reverse order when it stops.
   */
  cleanup: CleanupStack;
}
