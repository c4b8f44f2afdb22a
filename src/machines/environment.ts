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

/** Where a guest finds the LLM proxy. The coding agents' settings in templates/ have the same address. */
export const LLM_PORT = 22_027;
export const LLM_ORIGIN = `http://127.0.0.1:${LLM_PORT}`;

/** Someone who has given a vendor's key means it to go to the vendor. Otherwise the key is only there because SDKs want one. */
function llmVariables(given: Variables): Variables {
  const placeholder = 'berth-placeholder';
  return {
    ...(!given.OPENAI_API_KEY && { OPENAI_BASE_URL: `${LLM_ORIGIN}/v1`, OPENAI_API_KEY: placeholder }),
    ...(!given.ANTHROPIC_API_KEY &&
      !given.ANTHROPIC_AUTH_TOKEN && { ANTHROPIC_BASE_URL: LLM_ORIGIN, ANTHROPIC_API_KEY: placeholder }),
  };
}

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
  /** These variables, over what everything in a guest starts with. */
  completed(variables: Variables): Variables;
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
  const completed = (given: Variables): Variables => ({
    LANG: 'C.UTF-8',
    ...mirrors.variables,
    ...llmVariables(given),
    ...given,
  });
  return {
    open,
    completed,
    seal(variables) {
      if (Object.keys(variables).length <= MAX_VARIABLES) return vault.seal(SEALED_AS, JSON.stringify(variables));
      throw new UsageError({
        message: `A machine can have ${MAX_VARIABLES} variables.`,
        fix: 'Put the rest in a file inside it.',
      });
    },
    of: ({ name, port, env }) => ({
      ...completed({ PORT: `${port}`, ...open(env) }),
      ...(name && { BERTH_NAME: name, BERTH_URL: addresses.url(name) }),
    }),
  };
}
