import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';

const MAX_BODY_BYTES = 64_000;
const MAX_TOTAL_BYTES = 4e6;
/** Each has a Date header, which counts in seconds. */
const LIFETIME_MS = 1000;

/**
 * Recent HTTP/1.1 responses as the bytes that go on the wire. Sending one buffer saves Node checking, formatting and
 * joining the same headers again, which is a sixth of the cost of a small file.
 */
export interface WholeResponses {
  /** Sends the response kept for this answer and the request's encodings, and says whether there was one. */
  resend(answer: object, request: IncomingMessage, response: ServerResponse): boolean;
  /** Keeps a 200 response that Node has just accepted, and so has found to have valid headers. */
  keep(answer: object, request: IncomingMessage, headers: OutgoingHttpHeaders, body: Buffer): void;
}

function isPlain({ httpVersion, method, headers }: IncomingMessage): boolean {
  return (
    httpVersion === '1.1' && method === 'GET' && !(headers.range || headers['if-none-match'] || headers['if-match'])
  );
}

export function createWholeResponses(): WholeResponses {
  const kept = new Map<object, Map<unknown, Buffer>>();
  let bytes = 0;

  function forget(): void {
    kept.clear();
    bytes = 0;
  }

  return {
    resend(answer, request, response) {
      const whole = kept.get(answer)?.get(request.headers['accept-encoding']);
      if (!whole || !response.shouldKeepAlive || !isPlain(request)) return false;
      // These two fields are how Node notes that the headers have gone, so it takes all that follows as the body.
      const internals = response as unknown as { _header: string; _headerSent: boolean };
      internals._header = 'sent';
      internals._headerSent = true;
      response.end(whole);
      return true;
    },
    keep(answer, request, headers, body) {
      if (body.length > MAX_BODY_BYTES || bytes > MAX_TOTAL_BYTES || !isPlain(request)) return;
      if (bytes === 0) setTimeout(forget, LIFETIME_MS).unref();
      const accepted = request.headers['accept-encoding'];
      const lines = Object.entries({ ...headers, date: new Date().toUTCString() }).map(
        ([name, value]) => `${name}: ${value}\r\n`,
      );
      const whole = Buffer.concat([Buffer.from(`HTTP/1.1 200 OK\r\n${lines.join('')}\r\n`, 'latin1'), body]);
      kept.set(answer, (kept.get(answer) ?? new Map()).set(accepted, whole));
      bytes += whole.length + (accepted?.length ?? 0);
    },
  };
}
