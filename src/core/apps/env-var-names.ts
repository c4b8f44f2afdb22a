export type EnvVariables = Record<string, string>;

/**
 * The most environment variables that a user may set. sshd accepts 128 per session, and Berth and the SSH client need
 * some of those.
 */
export const MAX_VARIABLES = 100;
export const VARIABLE_NAME = /^[A-Za-z_]\w{0,127}$/;

/**
 * Variable names that users cannot set. The guest's sshd or Berth sets them, except `__proto__`, which is unsafe as an
 * object key.
 */
export const RESERVED_NAME = /^(PATH|HOME|USER|LOGNAME|SHELL|BERTH_NAME|BERTH_URL|BERTH_SESSION|__proto__)$/;

export function isSettableVariable(name: string): boolean {
  return VARIABLE_NAME.test(name) && !RESERVED_NAME.test(name);
}
