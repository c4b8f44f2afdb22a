import type { EnvVariables } from '../../core/apps/env-var-names.js';
import type { BuildStep } from '../builds/builder.js';

/** What was detected in a project for one language or site generator, and how to install, build and start it. */
export interface Toolchain {
  /** The name shown in the deploy's output, such as 'Node with pnpm'. */
  name: string;
  install?: BuildStep;
  /** The build command, if the project needs one. */
  build?: string;
  /** The command that starts the server, if the project is an app. */
  start?: string;
  /** The project's start script, if it will not be run because it looks like a development server. */
  skippedStart?: string;
  /** The name of a dependency, such as express, which suggests that the project is a server. */
  serverPackage?: string;
  /** Environment variables for the build. */
  buildVariables?: EnvVariables;
  /** Environment variables for the app's processes. */
  runVariables?: EnvVariables;
  warnings?: string[];
}
