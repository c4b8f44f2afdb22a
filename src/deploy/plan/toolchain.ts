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
  /** For the build, and for the app's processes. */
  buildVariables?: Variables;
  runVariables?: Variables;
  warnings?: string[];
}
