import { z } from 'zod';
import type { Limits } from '../../../config/limits.js';
import { UsageError } from '../../../lib/errors.js';
import { decodeUnicode, entityTags } from '../../../lib/text/strings.js';
import {
  type KvEntry,
  type KvPrecondition,
  type KvStore,
  valueTooLargeError,
} from '../../../services/site-services/kv-store.js';
import { methodNotAllowed } from '../endpoint.js';
import { PAGE_SIZE } from '../pagination.js';
import { parseServiceQuery, readServiceBody, type ServiceCall, type SiteServiceHandler } from './service-call.js';

const LIST_QUERY = z.object({
  prefix: z.string().default(''),
  cursor: z.base64url().optional(),
  reverse: z.stringbool().default(false),
  limit: z.coerce.number().int().min(1).max(PAGE_SIZE.max).default(PAGE_SIZE.default),
});
const LIST_QUERY_FIX = `It takes prefix, reverse=true, a limit up to ${PAGE_SIZE.max}, and cursor (the nextCursor of the previous page).`;

/**
 * Returns whether an If-Match or If-None-Match header matches an entry's version. `version` is undefined if the entry
 * does not exist.
 */
function matchesVersion(header: string, version: string | undefined): boolean {
  const tags = entityTags(header);
  return version !== undefined && (tags.includes('*') || tags.includes(version));
}

function conditionOf({ context }: ServiceCall): KvPrecondition {
  const { 'if-match': required, 'if-none-match': excluded } = context.headers;
  return (version) =>
    (required === undefined || matchesVersion(required, version)) && !matchesVersion(excluded ?? '', version);
}

function keyOf({ path }: ServiceCall): string {
  try {
    return decodeURIComponent(path);
  } catch {
    throw new UsageError({ message: 'That key is malformed.', fix: 'Pass it through encodeURIComponent.' });
  }
}

/**
 * Sends text that is already JSON. Stored values are sent without being parsed, because parsing would round large
 * numbers.
 */
function sendJson({ context }: ServiceCall, json: string, status = 200): undefined {
  context.res.writeHead(status, { 'content-type': 'application/json; charset=utf-8' }).end(json);
}

/** Creates the site service that reads and writes a site's key-value store. */
export function kvService({ kv, limits }: { kv: KvStore; limits: Limits }): SiteServiceHandler {
  /** Serialises an entry, splicing in its stored JSON text as `value` without parsing it. */
  const serializeEntry = ({ json, ...metadata }: KvEntry): string =>
    `${JSON.stringify(metadata).slice(0, -1)},"value":${json}}`;

  async function list(call: ServiceCall): Promise<undefined> {
    const { cursor, ...query } = parseServiceQuery(LIST_QUERY, call.context.query, LIST_QUERY_FIX);
    const after = cursor ? Buffer.from(cursor, 'base64url').toString() : undefined;
    const { entries, more } = await kv.list(call.site.id, { ...query, after });
    const next = more ? Buffer.from(entries.at(-1)?.key ?? '').toString('base64url') : null;
    return sendJson(call, `{"items":[${entries.map(serializeEntry)}],"nextCursor":${JSON.stringify(next)}}`);
  }

  async function get(call: ServiceCall): Promise<undefined> {
    const { json, version } = await kv.get(call.site.id, keyOf(call));
    call.context.set('etag', `"${version}"`);
    return matchesVersion(call.context.get('if-none-match'), version) ? sendJson(call, '', 304) : sendJson(call, json);
  }

  return async (call) => {
    const { site, context, path } = call;
    const allowed = path === '' ? ['GET', 'HEAD'] : ['GET', 'HEAD', 'PUT', 'DELETE'];
    if (!allowed.includes(context.method)) throw methodNotAllowed(call, allowed);
    if (context.method === 'GET' || context.method === 'HEAD') {
      call.requireAudience(site.services.kv_read, 'read');
      return path === '' ? list(call) : get(call);
    }
    call.requireAudience(site.services.kv_write, 'write');
    if (context.method === 'DELETE') {
      await kv.remove(site.id, keyOf(call), conditionOf(call));
      return { status: 200, body: { key: keyOf(call) } };
    }
    const sent = decodeUnicode(
      await readServiceBody(call, limits.kvValue, () => valueTooLargeError(limits)),
      'The value',
    );
    const { json: _, created, ...stored } = await kv.put(site.id, keyOf(call), sent.trim(), conditionOf(call));
    return { status: created ? 201 : 200, body: stored, headers: { etag: `"${stored.version}"` } };
  };
}
