import { z } from 'zod';

const { looseObject: object } = z;
const [text, integer, time] = [z.string(), z.number().int(), z.string().meta({ format: 'date-time' })];

const domain = object({ name: text, host: text, path: text });

/** The fields that each API response is guaranteed to have. Later versions may add more. */
export const RESPONSE_SCHEMAS = {
  Published: object({
    ...{ name: text, url: text, release: integer, commit: text, created: z.boolean(), remote: text },
    releaseUrl: text
      .nullable()
      .meta({ description: 'The URL of this release, valid for as long as the release is kept' }),
    expiresAt: time.nullable(),
    warnings: z.array(text),
    claimToken: text.optional().meta({ description: 'Only for a new site with no account' }),
  }),
  Site: object({
    ...{ name: text, kind: z.enum(['site', 'app']), state: text, url: text, remote: text, release: integer.nullable() },
    ...{ visibility: z.enum(['public', 'private', 'password']), labels: z.array(text), expiresAt: time.nullable() },
  }),
  Release: object({
    number: integer,
    commit: text,
    state: text,
    live: z.boolean(),
    url: text.nullable(),
    createdAt: time,
  }),
  Files: object({
    release: integer,
    commit: text,
    files: z.array(object({ path: text, size: integer, kind: z.enum(['file', 'link']) })),
  }),
  Logs: z.array(object({ at: time, source: text, line: text })),
  Missing: object({ missing: z.array(object({ hash: text, received: integer })) }),
  Upload: object({ hash: text, received: integer, complete: z.boolean() }),
  Machine: object({ name: text, kind: z.literal('machine'), state: text, url: text, runtime: text }),
  Outcome: object({ status: integer, stdout: text, stderr: text }),
  Domain: domain,
  Domains: z.array(domain),
  Key: object({ fingerprint: text, label: text, app: text.nullable() }),
  Token: object({ id: text, scopes: z.array(text), app: text.nullable(), expiresAt: time, token: text.optional() }),
  Usage: object({ balance: text, held: text, keys: z.array(object({})), calls: z.array(object({})) }),
  Operation: object({
    ...{ id: text, url: text, state: z.enum(['running', 'succeeded', 'failed']), log: z.array(text) },
    result: z.unknown().optional().meta({ description: 'The response body of the finished call' }),
    error: object({ code: text, message: text }).optional(),
  }),
  DeviceCode: object({ deviceCode: text, userCode: text, command: text, interval: integer, expiresIn: integer }),
  Error: object({ error: object({ code: text, message: text, fix: text.nullable(), requestId: text }) }),
  Object: object({}),
};

export type ResponseSchemaName = keyof typeof RESPONSE_SCHEMAS;
