import type { IncomingMessage } from 'node:http';
import type { Limits } from '../../config/limits.js';
import { formatBytes } from '../../lib/text/units.js';
import type { Payer } from './balance-snapshot.js';
import { badRequest, LlmError } from './llm-errors.js';

/** The bytes that one account may have buffered at once, as a multiple of the maximum request size. */
const MAX_BUFFERED_BODIES = 8;

export interface AdmittedCall {
  read(request: IncomingMessage, signal: AbortSignal): Promise<Buffer>;

  /** Counts bytes that are buffered for this call. Throws if the account exceeds its limit. */
  count(bytes: number): void;
  /** Stops counting the bytes that this call has buffered so far. */
  release(): void;
  /** Ends the call, and frees its bytes and its place in the account's concurrency limit. */
  finish(): void;
}

/** Limits the number of concurrent LLM calls, and the memory that they use, for each account. */
export function createLlmAdmissionControl(limits: Limits): { admit(payer: Payer): AdmittedCall } {
  const accounts = new Map<string, { calls: number; bytes: number }>();
  const tooManyCallsError = (message: string): LlmError =>
    new LlmError(429, { code: 'too_many_calls', message, fix: 'Try again when some have ended.' }, 2);
  const tooLargeError = (maxBytes: number): LlmError =>
    new LlmError(413, {
      code: 'request_too_large',
      message: `The request is larger than ${formatBytes(maxBytes)}, which is the limit.`,
      fix: 'Send less.',
    });

  return {
    admit({ accountId, visitor }) {
      const maxBytes = visitor ? Math.min(limits.routeRequest, limits.llmRequest) : limits.llmRequest;
      const used = accounts.get(accountId) ?? { calls: 0, bytes: 0 };
      if (used.calls >= limits.llmCalls)
        throw tooManyCallsError(`The account has ${limits.llmCalls} calls in progress, which is the limit.`);
      accounts.set(accountId, used);
      used.calls++;
      let callBytes = 0;

      function release(): void {
        used.bytes -= callBytes;
        callBytes = 0;
      }

      function count(bytes: number): void {
        callBytes += bytes;
        used.bytes += bytes;
        if (used.bytes > MAX_BUFFERED_BODIES * limits.llmRequest)
          throw tooManyCallsError('The account has too many large requests and responses in progress.');
      }

      const read: AdmittedCall['read'] = (request, signal) =>
        new Promise((resolve, reject) => {
          const chunks: Buffer[] = [];
          function finish(problem?: unknown): void {
            request.off('data', onData).off('end', finish).off('close', onClose);
            signal.removeEventListener('abort', onAbort);
            if (problem) reject(problem);
            else resolve(Buffer.concat(chunks.splice(0)));
          }
          function onData(chunk: Buffer): void {
            chunks.push(chunk);
            try {
              count(chunk.length);
              if (callBytes > maxBytes) throw tooLargeError(maxBytes);
            } catch (error) {
              finish(error);
            }
          }
          const onClose = (): void => finish(badRequest('The request was cut short.', 'Send it again.'));
          const onAbort = (): void => finish(signal.reason);
          if ((request.headers['content-encoding'] ?? 'identity') !== 'identity')
            return finish(badRequest('The request is compressed.', 'Send it uncompressed.'));
          if (Number(request.headers['content-length']) > maxBytes) return finish(tooLargeError(maxBytes));
          if (request.destroyed) return onClose();
          request.on('data', onData).on('end', finish).on('close', onClose);
          signal.addEventListener('abort', onAbort);
        });

      return {
        read,
        count,
        release,
        finish() {
          release();
          if (--used.calls === 0) accounts.delete(accountId);
        },
      };
    },
  };
}
