import { z } from 'zod';

const { looseObject: some } = z;
const [text, whole, time] = [z.string(), z.number().int(), z.string().meta({ format: 'date-time' })];

const domain = some({ name: text, host: text, path: text });

/** The fields that each API response is guaranteed to have. Later versions may add more. */
export const SHAPES = {
  Published: some({
    ...{ name: text, url: text, release: whole, commit: text, created: z.boolean(), remote: text },
    releaseUrl: text
      .nullable()
      .meta({ description: 'The URL of this release, valid for as long as the release is kept' }),
    expiresAt: time.nullable(),
    warnings: z.array(text),
    claimToken: text.optional().meta({ description: 'Only for a new site with no account' }),
  }),
  Site: some({
    ...{ name: text, kind: z.enum(['site', 'app']), state: text, url: text, remote: text, release: whole.nullable() },
    ...{ visibility: z.enum(['public', 'private', 'password']), labels: z.array(text), expiresAt: time.nullable() },
  }),
  Release: some({ number: whole, commit: text, state: text, live: z.boolean(), url: text.nullable(), createdAt: time }),
  Files: some({
    release: whole,
    commit: text,
    files: z.array(some({ path: text, size: whole, kind: z.enum(['file', 'link']) })),
  }),
  Logs: z.array(some({ at: time, source: text, line: text })),
  Missing: some({ missing: z.array(some({ hash: text, received: whole })) }),
  Upload: some({ hash: text, received: whole, complete: z.boolean() }),
  Machine: some({ name: text, kind: z.literal('machine'), state: text, url: text, runtime: text }),
  Outcome: some({ status: whole, stdout: text, stderr: text }),
  Domain: domain,
  Domains: z.array(domain),
  Key: some({ fingerprint: text, label: text, app: text.nullable() }),
  Token: some({ id: text, scopes: z.array(text), app: text.nullable(), expiresAt: time, token: text.optional() }),
  Usage: some({ balance: text, held: text, keys: z.array(some({})), calls: z.array(some({})) }),
  Operation: some({
    ...{ id: text, url: text, state: z.enum(['running', 'succeeded', 'failed']), log: z.array(text) },
    result: z.unknown().optional().meta({ description: 'The response body of the finished call' }),
    error: some({ code: text, message: text }).optional(),
  }),
  DeviceCode: some({ deviceCode: text, userCode: text, command: text, interval: whole, expiresIn: whole }),
  Error: some({ error: some({ code: text, message: text, fix: text.nullable(), requestId: text }) }),
  Object: some({}),
};

export type Shape = keyof typeof SHAPES;
