import { setTimeout as sleep } from 'node:timers/promises';
import { timeoutSignal, unlessAborted } from '../../lib/async/abort-signals.js';
import { errorCode } from '../../lib/errors.js';
import type { DnsLookup } from '../../lib/net/dns.js';
import { signalProcess, waitForSuccess } from '../../lib/process/child-process.js';
import { spawn } from '../../lib/process/spawn.js';
import type { AcmeChallenge, ChallengePublisher } from './acme-challenges.js';

const HOOK_TIMEOUT_MS = 600_000;
const PROPAGATION_TIMEOUT_MS = 120_000;
const POLL_MS = 2000;

/**
 * Creates a publisher that sets and removes DNS challenge records by running the operator's program, as `HOOK
 * present|cleanup NAME. VALUE`.
 */
export function createDnsHook({ program, lookUp }: { program: string; lookUp: DnsLookup }): ChallengePublisher {
  // The hook needs the operator's environment variables to reach its DNS provider, but must not get Berth's secrets.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('BERTH_')));

  async function run(action: string, { host, answer }: AcmeChallenge, signal: AbortSignal): Promise<void> {
    // Discard the hook's output. It may contain the provider's credentials, and errors from here are shown to tenants.
    const child = spawn(program, [action, `_acme-challenge.${host}.`, answer], {
      env,
      stdio: 'ignore',
      detached: true,
    });
    try {
      await unlessAborted(waitForSuccess(child), timeoutSignal(HOOK_TIMEOUT_MS, signal));
    } catch (error) {
      const exitStatus = child.exitCode ?? child.signalCode;
      if (child.pid && exitStatus === null) signalProcess(-child.pid, 'SIGKILL');
      const reason = !child.pid
        ? `could not be run (${errorCode(error)})`
        : exitStatus === null
          ? 'took too long'
          : `ended with status ${exitStatus}`;
      throw new Error(`The operator's DNS hook ${reason}.`);
    }
  }

  return {
    async publish(challenge, signal) {
      await run('present', challenge, signal);
      // Wait for the record to propagate. On timeout, carry on anyway, since our resolver may be the only one that is
      // behind.
      for (
        const until = Date.now() + PROPAGATION_TIMEOUT_MS;
        Date.now() < until;
        await sleep(POLL_MS, undefined, { signal })
      ) {
        if ((await lookUp('TXT', `_acme-challenge.${challenge.host}`))?.includes(challenge.answer)) return;
      }
    },
    withdraw: (challenge, signal) => run('cleanup', challenge, signal),
  };
}
