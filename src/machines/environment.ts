import type { Vault } from '../db/vault.js';
import type { Addresses } from '../lib/addresses.js';
import { UsageError } from '../lib/errors.js';
import { quoted } from '../lib/text.js';
import type { Machine } from './records.js';

export type Variables = Record<string, string>;

/** sshd takes 128 for a session, and some of those are Berth's and the client's. */
export const MAX_VARIABLES = 100;
export const VARIABLE_NAME = /^[A-Za-z_]\w{0,127}$/;

/** Set by the guest's sshd, or by Berth, whatever is asked for. */
const FIXED = /^(PATH|HOME|USER|LOGNAME|SHELL|BERTH_NAME|BERTH_URL|BERTH_SESSION|__proto__)$/;
const SEALED_AS = 'machine environment';

export function isSettable(name: string): boolean {
  return VARIABLE_NAME.test(name) && !FIXED.test(name);
}

/** Reads `KEY=VALUE` words. Its errors never repeat a value. */
export function parseVariables(pairs: string[]): Variables {
  return Object.fromEntries(
    pairs.map((pair) => {
      const [, name = '', value = ''] = /^([^=]*)=(.*)$/s.exec(pair) ?? [];
      if (isSettable(name)) return [name, value];
      if (FIXED.test(name))
        throw new UsageError({
          message: `${quoted(name)} cannot be set with --env.`,
          fix: "Set it in the machine's ~/.profile.",
        });
      throw new UsageError({
        message: '--env takes KEY=VALUE.',
        fix: 'A key has letters, digits and underscores, and starts with no digit.',
      });
    }),
  );
}

export interface Environments {
  seal(variables: Variables): Buffer;
  open(sealed: Buffer): Variables;
  /** What everything in a guest starts with. */
  common: Variables;
  /** What each of a machine's sessions starts with. */
  of(machine: Machine): Variables;
}

export function createEnvironments(options: {
  vault: Vault;
  addresses: Addresses;
  mirrors: { variables: Variables };
}): Environments {
  const { vault, addresses, mirrors } = options;
  const open = (sealed: Buffer): Variables => JSON.parse(vault.unseal(SEALED_AS, sealed)) as Variables;
  const common = { LANG: 'C.UTF-8', ...mirrors.variables };
  return {
    open,
    common,
    seal(variables) {
      if (Object.keys(variables).length <= MAX_VARIABLES) return vault.seal(SEALED_AS, JSON.stringify(variables));
      throw new UsageError({
        message: `A machine can have ${MAX_VARIABLES} variables.`,
        fix: 'Put the rest in a file inside it.',
      });
    },
    of: ({ name, port, env }) => ({
      ...common,
      PORT: `${port}`,
      ...open(env),
      ...(name && { BERTH_NAME: name, BERTH_URL: addresses.url(name) }),
    }),
  };
}
