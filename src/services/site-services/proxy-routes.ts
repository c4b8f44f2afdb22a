import { z } from 'zod';
import type { ProxyRoute } from '../../storage/db/services-schema.js';

const MAX_ROUTES = 50;
const MAX_PAIRS = 20;
const METHODS = ['GET', 'POST', 'PUT', 'PATCH', 'DELETE'] as const;
const SECRET_REFERENCE = /\$\{(\w+)\}/g;
/** Headers that control where a request goes and how it is framed. Only Berth may set them. */
const RESERVED_HEADERS =
  /^(host|connection|keep-alive|upgrade|te|trailer|expect|range|transfer-encoding|content-length|accept-encoding|proxy-.*)$/i;

const URL_ERROR =
  'must be an http or https URL with no password, query or secret in it: those go in "headers" or "query"';
const PAIRS_ERROR = `must be up to ${MAX_PAIRS} names, each with one line of text, which in a header is ASCII`;
const METHODS_ERROR = `must be a list from ${METHODS.join(', ')}`;
const ROUTES_ERROR = `must be up to ${MAX_ROUTES} routes, named with lower-case letters, digits and hyphens`;

function isPlainUrl(text: string): boolean {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return !!url && /^https?:$/.test(url.protocol) && !url.username && !url.password && !/[?#{]/.test(text);
}

function stringMapSchema(name: RegExp, value: RegExp, description: string): z.ZodRecord<z.ZodString, z.ZodString> {
  const error = PAIRS_ERROR;
  return z
    .record(z.string().regex(name), z.string({ error }).regex(value, { error }), { error })
    .refine((all) => Object.keys(all).length <= MAX_PAIRS, { error })
    .meta({ description });
}

const ROUTE_FIELDS_SCHEMA = z.strictObject(
  {
    url: z
      .string({ error: URL_ERROR })
      .max(2000, { error: URL_ERROR })
      .refine(isPlainUrl, { error: URL_ERROR })
      .meta({ description: 'Where calls go. If it ends in a slash, callers can add a path' })
      .optional(),
    methods: z
      .array(z.enum(METHODS, { error: METHODS_ERROR }), { error: METHODS_ERROR })
      .min(1, { error: METHODS_ERROR })
      .meta({ description: 'The default is GET alone' })
      .optional(),
    headers: stringMapSchema(
      /^[\w-]{1,100}$/,
      /^[ -~]{0,2000}$/,
      'Added to each call. A secret is named as in a shell, with a dollar sign and braces',
    )
      .refine((all) => !Object.keys(all).some((name) => RESERVED_HEADERS.test(name)), {
        error: 'cannot set Host, or a header that frames the request',
      })
      .optional(),
    query: stringMapSchema(
      /^[!-~]{1,100}$/,
      /^[^\p{Cc}\p{Cs}]{0,2000}$/u,
      'Added to the query of each call. Secrets are named as in headers',
    ).optional(),
    llm: z.literal(true, { error: 'must be true' }).meta({ description: 'Calls go to the LLM proxy' }).optional(),
  },
  { error: 'must be like {"url": "https://api.example.com/"}' },
);

export const ROUTE_FIELDS = Object.keys(ROUTE_FIELDS_SCHEMA.shape);

const ROUTE_SCHEMA = ROUTE_FIELDS_SCHEMA.refine(
  (route) => (route.llm ? Object.keys(route).length === 1 : route.url !== undefined),
  {
    error: 'needs either "url", or "llm": true and nothing else',
    abort: true,
  },
).transform(
  ({ url, methods = ['GET'], headers = {}, query = {} }): ProxyRoute =>
    url === undefined ? { llm: true } : { url: new URL(url).href, methods: [...new Set(methods)], headers, query },
);

/** The schema for the value of "proxy" in berth.json. */
export const PROXY_ROUTES = z
  .record(z.string().regex(/^[a-z0-9][a-z0-9-]{0,62}$/), ROUTE_SCHEMA, { error: ROUTES_ERROR })
  .refine((all) => Object.keys(all).length <= MAX_ROUTES, { error: ROUTES_ERROR });

export function secretsNamedIn(route: ProxyRoute): string[] {
  const values = route.llm ? [] : [...Object.values(route.headers), ...Object.values(route.query)];
  return [...new Set(values.flatMap((value) => [...value.matchAll(SECRET_REFERENCE)].map(([, key = '']) => key)))];
}

/** Replaces each `${NAME}` in the values with that secret, and returns the name and value pairs. */
export function interpolateSecrets(values: Record<string, string>, secrets: Map<string, string>): [string, string][] {
  const fill = (value: string): string => value.replace(SECRET_REFERENCE, (_, key: string) => secrets.get(key) ?? '');
  return Object.entries(values).map(([name, value]) => [name, fill(value)]);
}

/**
 * Returns whether a path might use '..' to escape the route's base URL. The check is deliberately broad, because some
 * servers decode a path more than once, or treat a backslash or a semicolon as the end of a segment.
 */
function mayTraverse(path: string): boolean {
  let decoded = path;
  for (let round = 0; round < 3; round++)
    decoded = decoded.replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(Number.parseInt(hex, 16)));
  return /(^|[/\\])\.\.([/\\;?#\s\0]|$)|%(25|2e|2f|5c)/i.test(decoded);
}

/** Appends the caller's path to a route's URL. Returns undefined if the result would be outside that URL. */
export function resolveRouteUrl(base: string, path: string): URL | undefined {
  if (path === '') return new URL(base);
  if (!base.endsWith('/') || mayTraverse(path) || /[^!-~]|[\\?#]/.test(path)) return undefined;
  const url = new URL(base + path);
  return url.href.startsWith(base) ? url : undefined;
}
