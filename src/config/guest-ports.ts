/** The port of the guest's sshd. It must match templates/guest/sshd_config. */
export const GUEST_SSH_PORT = 22_022;

/** Returns whether a guest port is one of the ten that Berth reserves, for sshd and for the server's tunnels. */
export function isReservedGuestPort(port: number): boolean {
  return port >= GUEST_SSH_PORT && port < GUEST_SSH_PORT + 10;
}

/** The LLM proxy's port on a guest's loopback. The coding agents' settings in templates/ use the same address. */
export const LLM_PORT = 22_027;
export const LLM_ORIGIN = `http://127.0.0.1:${LLM_PORT}`;
