import type { Step } from '../../builds/builder.js';
import type { Variables } from '../../machines/environment.js';

/** What one language or generator finds in a project, and would do with it. */
export interface Toolchain {
  /** For the push's output, such as 'Node with pnpm'. */
  name: string;
  install?: Step;
  /** Its build command. */
  build?: string;
  /** The command that serves it, if it is an app. */
  start?: string;
  /** A start script that was taken for a development server. */
  skippedStart?: string;
  /** A dependency that only a server would have. */
  serverPackage?: string;
  /** For the build, and for the app's processes. */
  buildVariables?: Variables;
  runVariables?: Variables;
  warnings?: string[];
}
