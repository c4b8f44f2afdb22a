import type { Logger } from 'pino';
import type { Addresses } from '../config/addresses.js';
import type { Config } from '../config/config.js';
import type { Limits } from '../config/limits.js';
import type { Meters } from '../core/quotas/meters.js';
import type { CleanupStack } from '../lib/async/cleanup-stack.js';

/** What every part of the wiring starts from. */
export interface ServerContext {
  config: Config;
  /** The configured limits, lowered to fit the process's limit on open files. */
  limits: Limits;
  addresses: Addresses;
  /** The folders whose free space is watched. */
  diskPaths: { data: string; storage: string };
  meters: Meters;
  log: Logger;
  /** Whatever opens something adds its `close` here. The server runs them in reverse order when it stops. */
  cleanup: CleanupStack;
}
