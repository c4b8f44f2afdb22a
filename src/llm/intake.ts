import type { IncomingMessage } from 'node:http';
import type { Limits } from '../lib/limits.js';
import { formatBytes } from '../lib/units.js';
import type { Payer } from './book.js';
import { badRequest, Refusal } from './refusal.js';

/** The bytes that one account may have buffered at once, as a multiple of the maximum request size. */
const BODIES_AT_ONCE = 8;

export interface Admitted {
  read(request: IncomingMessage, signal: AbortSignal): Promise<Buffer>;

  /** Counts bytes that are buffered for this call. Throws if the account exceeds its limit. */
  count(bytes: number): void;
  /** Stops counting the bytes that this call has buffered so far. */
  release(): void;
  /** Ends the call, and frees its bytes and its place in the account's concurrency limit. */
  leave(): void;
}

/** Limits the number of concurrent LLM calls, and the memory that they use, for each account. */
export function createIntake(limits: Limits): { admit(payer: Payer): Admitted } {
  const accounts = new Map<string, { calls: number; bytes: number }>();
  const busy = (message: string): Refusal =>
    new Refusal(429, { code: 'too_many_calls', message, fix: 'Try again when some have ended.' }, 2);
  const tooLarge = (most: number): Refusal =>
    new Refusal(413, {
      code: 'request_too_large',
      message: `The request is larger than ${formatBytes(most)}, which is the limit.`,
      fix: 'Send less.',
    });

  return {
    admit({ accountId, visitor }) {
      const most = visitor ? Math.min(limits.routeRequest, limits.llmRequest) : limits.llmRequest;
      const used = accounts.get(accountId) ?? { calls: 0, bytes: 0 };
      if (used.calls >= limits.llmCalls)
        throw busy(`The account has ${limits.llmCalls} calls in progress, which is the limit.`);
      accounts.set(accountId, used);
      used.calls++;
      let own = 0;

      function release(): void {
        used.bytes -= own;
        own = 0;
      }

      function count(bytes: number): void {
        own += bytes;
        used.bytes += bytes;
        if (used.bytes > BODIES_AT_ONCE * limits.llmRequest)
          throw busy('The account has too many large requests and responses in progress.');
      }

      const read: Admitted['read'] = (request, signal) =>
        new Promise((resolve, reject) => {
          const chunks: Buffer[] = [];
          function finish(problem?: unknown): void {
            request.off('data', take).off('end', finish).off('close', cutShort);
            signal.removeEventListener('abort', aborted);
            if (problem) reject(problem);
            else resolve(Buffer.concat(chunks.splice(0)));
          }
          function take(chunk: Buffer): void {
            chunks.push(chunk);
            try {
              count(chunk.length);
              if (own > most) throw tooLarge(most);
            } catch (error) {
              finish(error);
            }
          }
          const cutShort = (): void => finish(badRequest('The request was cut short.', 'Send it again.'));
          const aborted = (): void => finish(signal.reason);
          if ((request.headers['content-encoding'] ?? 'identity') !== 'identity')
            return finish(badRequest('The request is compressed.', 'Send it uncompressed.'));
          if (Number(request.headers['content-length']) > most) return finish(tooLarge(most));
          if (request.destroyed) return cutShort();
          request.on('data', take).on('end', finish).on('close', cutShort);
          signal.addEventListener('abort', aborted);
        });

      return {
        read,
        count,
        release,
        leave() {
          release();
          if (--used.calls === 0) accounts.delete(accountId);
        },
      };
    },
  };
}
