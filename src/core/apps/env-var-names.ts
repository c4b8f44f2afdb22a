export type EnvVariables = Record<string, string>;

/** sshd accepts 128 environment variables per session, and Berth and the client use some of them. */
export const MAX_VARIABLES = 100;
export const VARIABLE_NAME = /^[A-Za-z_]\w{0,127}$/;

/** Variables that the guest's sshd or Berth always sets, so users cannot. */
export const RESERVED_NAME = /^(PATH|HOME|USER|LOGNAME|SHELL|BERTH_NAME|BERTH_URL|BERTH_SESSION|__proto__)$/;

export function isSettableVariable(name: string): boolean {
  return VARIABLE_NAME.test(name) && !RESERVED_NAME.test(name);
}
