import type { ServerResponse } from 'node:http';
import { StringDecoder } from 'node:string_decoder';
import { createParser, type EventSourceMessage } from 'eventsource-parser';
import { outlineJson } from '../../lib/text/json-outline.js';
import { isObject, type JsonObject } from './request-body.js';

const MAX_EVENT_LENGTH = 32e6;
/**
 * A response larger than this is mostly embeddings or log probabilities. Only its small top-level fields, which include
 * the token usage, are parsed.
 */
const MAX_PARSED_BYTES = 4e6;
const SMALL_FIELDS = { count: 200, bytes: 16_000 };
/** Matches a partly masked API key. Vendors quote the start and end of a key when they reject it. */
const MASKED_KEY_PATTERN = /\b(sk|gsk|xai)[-_][\w-]{0,40}[*.]{3,200}[\w-]{0,40}/g;

export interface ProviderResponseOptions {
  source: AsyncIterable<Buffer>;
  /** The API key that the request was sent with, which is redacted from the response. */
  key: string | undefined;
  /** Called with each JSON object in the response. For a stream, returning false drops the event. */
  onMessage(message: JsonObject): boolean;
}

function tryParseObject(text: string): JsonObject | undefined {
  try {
    const value: unknown = JSON.parse(text);
    return isObject(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

function redactKey(text: string, key: string | undefined, isError: boolean): string {
  // A short key is redacted only from errors. It is probably a placeholder for a local server, such as 'ollama', and
  // that word may occur in normal output.
  const redacted = key && (isError || key.length >= 16) ? text.replaceAll(key, '[hidden]') : text;
  return isError ? redacted.replace(MASKED_KEY_PATTERN, '[hidden]') : redacted;
}

/**
 * Reads a non-streaming response and resolves to the body to send to the caller. `countBytes` is called for each chunk,
 * and throws if the memory limit is exceeded.
 */
export async function readBufferedResponse(
  { source, key, onMessage }: ProviderResponseOptions,
  failed: boolean,
  countBytes: (bytes: number) => void,
): Promise<Buffer | string> {
  const chunks: Buffer[] = [];
  for await (const chunk of source) {
    countBytes(chunk.length);
    chunks.push(chunk);
  }
  const bytes = Buffer.concat(chunks.splice(0));
  if (bytes.length > MAX_PARSED_BYTES && !failed) {
    // Find the top-level fields properly, rather than searching the text for "usage". A response echoes the caller's
    // metadata and schemas, so the caller could plant a false usage there.
    const { members } = await outlineJson(bytes, { members: SMALL_FIELDS.count });
    onMessage(tryParseObject(`{${members.filter(({ length }) => length <= SMALL_FIELDS.bytes).join()}}`) ?? {});
    return bytes;
  }
  const text = bytes.toString('utf8', 0, MAX_PARSED_BYTES);
  const message = tryParseObject(text);
  if (message && !failed) onMessage(message);
  return redactKey(text, key, failed || Boolean(message?.error));
}

function waitForDrain(response: ServerResponse, signals: AbortSignal[]): Promise<void> {
  return new Promise((resolve) => {
    const done = (): void => {
      response.off('drain', done);
      for (const signal of signals) signal.removeEventListener('abort', done);
      resolve();
    };
    response.on('drain', done);
    for (const signal of signals) signal.addEventListener('abort', done);
  });
}

/**
 * Relays each server-sent event as soon as it is complete, no faster than the caller reads. Once any of `stopSignals`
 * aborts, events are still read but are no longer written.
 */
export async function relayEvents(
  { source, key, onMessage }: ProviderResponseOptions,
  response: ServerResponse,
  stopSignals: AbortSignal[],
): Promise<void> {
  const decoder = new StringDecoder();
  let pendingOutput = '';
  let overflow: Error | undefined;

  function onEvent({ event, id, data }: EventSourceMessage): void {
    const message = data[0] === '[' ? undefined : tryParseObject(data);
    if (message && !onMessage(message)) return;
    const redactedData = redactKey(
      data,
      key,
      Boolean(message?.error) || message?.type === 'error' || event === 'response.failed',
    );
    pendingOutput += `${event ? `event: ${event}\n` : ''}${id ? `id: ${id}\n` : ''}data: ${redactedData.replaceAll('\n', '\ndata: ')}\n\n`;
  }
  const parser = createParser({
    onEvent,
    maxBufferSize: MAX_EVENT_LENGTH,
    onComment(comment) {
      pendingOutput += `: ${redactKey(comment, key, true)}\n\n`;
    },
    onError(error) {
      if (error.type === 'max-buffer-size-exceeded') overflow = error;
    },
  });

  async function feed(text: string): Promise<void> {
    parser.feed(text);
    if (overflow) throw overflow;
    const needsDrain =
      pendingOutput !== '' && !stopSignals.some(({ aborted }) => aborted) && !response.write(pendingOutput);
    pendingOutput = '';
    if (needsDrain) await waitForDrain(response, stopSignals);
  }

  for await (const chunk of source) await feed(decoder.write(chunk));
  // Some servers leave out the blank line after their last event.
  await feed('\n\n');
}
