import type { ParsedUrlQuery } from 'node:querystring';
import { buffer } from 'node:stream/consumers';
import type { z } from 'zod';
import type { SiteRoute } from '../../../edge/routing/route-table.js';
import { limitBytes } from '../../../lib/async/streams.js';
import { UsageError } from '../../../lib/errors.js';
import type { KvAudience } from '../../../storage/db/services-schema.js';
import type { ApiExchange } from '../endpoint.js';
import { requestBodyStream } from '../request-body.js';
import type { ApiResponse } from '../responses.js';

/**
 * The time limit for receiving a request's body. Without it, slow clients could occupy all of the site's slots for
 * concurrent calls.
 */
const BODY_SECONDS = 30;

/** A request to a site service, from a visitor who has passed the site's access rules. */
export interface ServiceCall extends ApiExchange {
  site: SiteRoute;
  /** The part of the path after `/_berth/SERVICE/`, still percent-encoded. */
  path: string;
  isInAudience(audience: KvAudience): boolean;
  /**
   * Throws unless the visitor belongs to the audience, which is the group (visitors, members or deployers) that the
   * site allows to read or write.
   */
  requireAudience(audience: KvAudience, to: 'read' | 'write'): void;
}

/** Handles a request to a site service. Resolves to undefined if it has sent the response itself. */
export type SiteServiceHandler = (call: ServiceCall) => Promise<ApiResponse | undefined>;

export function readServiceBody({ context }: ApiExchange, maxBytes: number, tooLarge: () => Error): Promise<Buffer> {
  const body = requestBodyStream(context.req);
  const message = `The request did not arrive within ${BODY_SECONDS} seconds.`;
  const timer = setTimeout(() => body.destroy(new UsageError({ message, fix: 'Send it again.' })), BODY_SECONDS * 1000);
  return buffer(limitBytes(body, maxBytes, tooLarge)).finally(() => clearTimeout(timer));
}

export function parseServiceQuery<Schema extends z.ZodObject>(
  schema: Schema,
  query: ParsedUrlQuery,
  fix: string,
): z.output<Schema> {
  const { data, error } = schema.safeParse(query);
  if (data) return data;
  throw new UsageError({ message: `The parameter '${String(error?.issues[0]?.path[0])}' is wrong.`, fix });
}
