import type { Addresses } from '../../config/addresses.js';
import { LLM_ORIGIN } from '../../config/guest-ports.js';
import { type EnvVariables, isSettableVariable, MAX_VARIABLES, RESERVED_NAME } from '../../core/apps/env-var-names.js';
import { UsageError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { Vault } from '../../storage/db/vault.js';
import type { Machine } from './machine-records.js';

const VAULT_PURPOSE = 'machine environment';

/**
 * Returns the variables that point the OpenAI and Anthropic SDKs at Berth's LLM proxy, except for a vendor whose API
 * key the user has set. The proxy identifies the caller by its machine, so the key is only a placeholder that the SDKs
 * require.
 */
function llmVariables(userVariables: EnvVariables): EnvVariables {
  const placeholder = 'berth-placeholder';
  return {
    ...(!userVariables.OPENAI_API_KEY && { OPENAI_BASE_URL: `${LLM_ORIGIN}/v1`, OPENAI_API_KEY: placeholder }),
    ...(!userVariables.ANTHROPIC_API_KEY &&
      !userVariables.ANTHROPIC_AUTH_TOKEN && { ANTHROPIC_BASE_URL: LLM_ORIGIN, ANTHROPIC_API_KEY: placeholder }),
  };
}

/** Parses `KEY=VALUE` arguments. Errors never include a value, since it may be a secret. */
export function parseVariables(pairs: string[]): EnvVariables {
  return Object.fromEntries(
    pairs.map((pair) => {
      const [, name = '', value = ''] = /^([^=]*)=(.*)$/s.exec(pair) ?? [];
      if (isSettableVariable(name)) return [name, value];
      if (RESERVED_NAME.test(name))
        throw new UsageError({
          message: `${quoted(name)} cannot be set with --env.`,
          fix: "Set it in the machine's ~/.profile.",
        });
      throw new UsageError({
        message: '--env takes KEY=VALUE.',
        fix: 'A key has letters, digits and underscores, and cannot start with a digit.',
      });
    }),
  );
}

/** Encrypts the environment variables of machines, and adds Berth's defaults to them. */
export interface Environments {
  seal(variables: EnvVariables): Buffer;
  open(sealed: Buffer): EnvVariables;
  /** Adds the defaults that every process in a guest starts with. The given variables take precedence. */
  withDefaults(variables: EnvVariables): EnvVariables;
  /** Returns the environment of a session in this machine. */
  forMachine(machine: Machine): EnvVariables;
}

export function createEnvironments(options: {
  vault: Vault;
  addresses: Addresses;
  mirrors: { variables: EnvVariables };
}): Environments {
  const { vault, addresses, mirrors } = options;
  const open = (sealed: Buffer): EnvVariables => JSON.parse(vault.unseal(VAULT_PURPOSE, sealed)) as EnvVariables;
  const withDefaults = (userVariables: EnvVariables): EnvVariables => ({
    LANG: 'C.UTF-8',
    ...mirrors.variables,
    ...llmVariables(userVariables),
    ...userVariables,
  });
  return {
    open,
    withDefaults,
    seal(variables) {
      if (Object.keys(variables).length <= MAX_VARIABLES) return vault.seal(VAULT_PURPOSE, JSON.stringify(variables));
      throw new UsageError({
        message: `A machine can have at most ${MAX_VARIABLES} environment variables.`,
        fix: 'Put the rest in a file inside it.',
      });
    },
    forMachine: ({ name, port, env }) => ({
      ...withDefaults({ PORT: `${port}`, ...open(env) }),
      ...(name && { BERTH_NAME: name, BERTH_URL: addresses.url(name) }),
    }),
  };
}
