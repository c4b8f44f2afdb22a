import { z } from 'zod';
import { closestMatch, printable, quoted } from '../../lib/text/strings.js';
import { parseMib } from '../../lib/text/units.js';
import { PROXY_ROUTES, ROUTE_FIELDS } from '../../services/site-services/proxy-routes.js';
import { parseJsonObject } from './json-files.js';
import { MAX_COMMAND_LENGTH } from './procfile.js';
import { badProjectError } from './project.js';

const DEFAULT_VOLUME_MIB = 1024;
const MIN_VOLUME_MIB = 128;

/** Maps setting names from other hosting platforms to Berth's, for suggestions. */
const FOREIGN_SETTING_NAMES: Record<string, string> = {
  publish: 'output',
  outputDirectory: 'output',
  outDir: 'output',
  buildCommand: 'build',
  command: 'build',
  base: 'dir',
  root: 'dir',
  folder: 'dir',
  healthcheck: 'health',
  healthCheck: 'health',
  memory: 'size.memory',
  cpus: 'size.cpus',
  disk: 'size.disk',
};

function folderSchema(description: string): z.ZodOptional<z.ZodString> {
  const error = 'must be a folder inside the repository, such as "site"';
  return z
    .string({ error })
    .max(255, { error })
    .refine((path) => !/\p{Cc}|\\/u.test(path) && !path.split('/').includes('..'), { error })
    .meta({ description })
    .optional();
}

const SIZE_ERROR = 'must be a size such as "512M" or "2G"';
const mebibytes = z
  .string({ error: SIZE_ERROR })
  .regex(/^\d{1,6}(\.\d{1,3})?[MGmg][iI]?[bB]?$/, { error: SIZE_ERROR })
  .transform((text) => parseMib(text, 'M') ?? 0);

const CPUS_ERROR = 'must be a whole number from 1 to 32';
const SIZE = z.strictObject(
  {
    cpus: z.int({ error: CPUS_ERROR }).min(1, { error: CPUS_ERROR }).max(32, { error: CPUS_ERROR }).optional(),
    memory: mebibytes.optional(),
    disk: mebibytes.optional(),
  },
  { error: 'must be like {"cpus": 1, "memory": "512M"}' },
);

const BUILD_ERROR = `must be a command of up to ${MAX_COMMAND_LENGTH} characters, or false`;
const HEALTH_ERROR = 'must be a path such as "/healthz"';
const VOLUME_ERROR = `must be true, or a size from "${MIN_VOLUME_MIB}M" up, such as "5G"`;
const SETTINGS = z
  .strictObject({
    $schema: z.string({ error: 'must be a URL' }).optional(),
    dir: folderSchema('The folder that holds the project'),
    build: z
      .union(
        [
          z
            .string()
            .regex(/^[^\0]+$/, { error: BUILD_ERROR })
            .max(MAX_COMMAND_LENGTH, { error: BUILD_ERROR }),
          z.literal(false),
        ],
        { error: BUILD_ERROR },
      )
      .meta({ description: 'The build command, or false for none' })
      .optional(),
    output: folderSchema(
      'The folder of the project that is served, once any build has run. It makes the project a site',
    ),
    health: z
      .string({ error: HEALTH_ERROR })
      .regex(/^\/[!-~]{0,500}$/, { error: HEALTH_ERROR })
      .meta({ description: 'A path that must answer with a status below 400 before a release goes live' })
      .optional(),
    proxy: PROXY_ROUTES.meta({ description: "A site's routes to other servers, under /_berth/proxy/" }).optional(),
    size: SIZE.meta({ description: "The app's machine" }).optional(),
    volume: z
      .union([z.boolean(), mebibytes], { error: VOLUME_ERROR })
      // `false` becomes 0, for no volume, and `true` becomes the default size. A size given as 0 becomes -1, so that the
      // next check rejects it instead of treating it as `false`.
      .transform((given) => (typeof given === 'number' ? given || -1 : given ? DEFAULT_VOLUME_MIB : 0))
      .refine((mib) => mib === 0 || mib >= MIN_VOLUME_MIB, { error: VOLUME_ERROR })
      .meta({ description: 'A disk at /data that outlasts releases: its size, or true for 1G' })
      .optional(),
  })
  .meta({ title: 'berth.json', description: 'How Berth builds and runs a project' });

export type BerthJson = z.output<typeof SETTINGS>;

export function berthJsonSchema(): object {
  return z.toJSONSchema(SETTINGS, { io: 'input', target: 'draft-7' });
}

export function parseBerthJson(text: string): BerthJson {
  const parsed = SETTINGS.safeParse(parseJsonObject('berth.json', text, true));
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  if (issue?.code !== 'unrecognized_keys')
    throw badProjectError(
      printable(`berth.json: "${issue?.path.join('.').slice(0, 200)}" ${issue?.message}.`),
      'Fix it, and push again.',
    );

  const [key = ''] = issue.keys;
  const [parentKey] = issue.path;
  const own = Object.keys(parentKey ? SIZE.shape : SETTINGS.shape).filter((name) => name !== '$schema');
  const known = parentKey === 'proxy' ? ROUTE_FIELDS : own;
  const suggestion =
    !parentKey && Object.hasOwn(FOREIGN_SETTING_NAMES, key) ? FOREIGN_SETTING_NAMES[key] : closestMatch(key, known);
  const fallbackFix = /^(start|web|processes)$/.test(key)
    ? 'Name the processes in a Procfile.'
    : `There are: ${known.join(', ')}.`;
  throw badProjectError(
    `berth.json has no setting ${quoted([...issue.path, key].join('.'))}.`,
    suggestion ? `Did you mean '${suggestion}'?` : fallbackFix,
  );
}
