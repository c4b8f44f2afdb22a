import { z } from 'zod';
import type { Command } from '../../commands/framework/command.js';
import type { CommandParameter } from '../../commands/framework/syntax.js';
import type { Addresses } from '../../config/addresses.js';
import { LISTED_FILE_SCHEMA } from '../../deploy/publish/file-list.js';
import { packageVersion } from '../../lib/fs/files.js';
import { ABUSE_REPORT_SCHEMA } from './abuse-reports.js';
import { commandParameters } from './arguments.js';
import { DEVICE_POLL, DEVICE_REQUEST } from './device-login.js';
import { PAGE_SIZE } from './pagination.js';
import { RESPONSE_SCHEMAS, type ResponseSchemaName } from './response-schemas.js';
import { API_PREFIX, pathParameters, REST_ROUTES, type RestRoute } from './rest-routes.js';

type Schema = Record<string, unknown>;

export interface OperationObject {
  operationId: string;
  summary: string;
  description?: string;
  tags: string[];
  security: Record<string, string[]>[];
  parameters: { name: string; in: string; description?: string; required?: boolean; schema: Schema }[];
  requestBody?: { content: Record<string, { schema: Schema }> };
  responses: Record<string, { description: string; content?: Record<string, { schema: Schema }> }>;
}

export interface OpenApiDocument {
  openapi: string;
  info: object;
  servers: { url: string }[];
  paths: Record<string, Record<string, OperationObject>>;
  components: object;
}

const TEXT = { type: 'string' };
const BYTES = { schema: { type: 'string', contentMediaType: 'application/octet-stream' } };
const ref = (shape: ResponseSchemaName): Schema => ({ $ref: `#/components/schemas/${shape}` });
const json = (schema: Schema): Record<string, { schema: Schema }> => ({ 'application/json': { schema } });
const header = (name: string, description: string) => ({ name, in: 'header', description, schema: TEXT });
const FAILURE = { default: { description: 'What went wrong, and what to do', content: json(ref('Error')) } };
const STILL_RUNNING = {
  202: { description: 'The operation is still running: poll its url', content: json(ref('Operation')) },
};
const WRITE_HEADERS = [
  header('Idempotency-Key', 'Repeating a successful call with the same key returns the same response, for a day'),
  header('Prefer', 'respond-async for an immediate 202, or wait=SECONDS'),
];

function schemaOf(schema: z.ZodType): Schema {
  const { $schema: _, ...rest } = z.toJSONSchema(schema, { io: 'input' });
  return rest;
}

function parameterSchema({ kind, label, description }: CommandParameter): Schema {
  const type = kind === 'switch' ? 'boolean' : kind === 'list' ? 'array' : label === 'N' ? 'integer' : 'string';
  return { type, ...(kind === 'list' && { items: TEXT }), description };
}

function objectOf(parameters: CommandParameter[], more: Schema = {}): Schema {
  const properties = { ...more, ...Object.fromEntries(parameters.map((each) => [each.key, parameterSchema(each)])) };
  return { type: 'object', properties, required: parameters.filter((each) => each.required).map(({ key }) => key) };
}

function requestBodyOf(route: RestRoute, settable: CommandParameter[]): OperationObject['requestBody'] {
  if (route.body === 'input' || pathParameters(route).includes('as'))
    return { content: { 'application/octet-stream': BYTES } };
  if (typeof route.body === 'object')
    return { content: json({ type: 'object', additionalProperties: { type: ['string', 'number', 'boolean'] } }) };
  if (route.body !== 'files')
    return ['get', 'delete'].includes(route.method) || settable.length === 0
      ? undefined
      : { content: json(objectOf(settable)) };
  const fileListContent = json(
    objectOf(
      settable.filter(({ key }) => key !== 'as'),
      { files: { type: 'array', items: schemaOf(LISTED_FILE_SCHEMA) } },
    ),
  );
  if (route.answer === 'Missing') return { content: fileListContent };
  const raw = Object.fromEntries(
    ['application/zip', 'application/gzip', 'application/x-tar', 'text/html', '*/*'].map((type) => [type, BYTES]),
  );
  return {
    content: {
      ...fileListContent,
      'multipart/form-data': { schema: { type: 'object', additionalProperties: BYTES.schema } },
      ...raw,
    },
  };
}

function responsesOf({ answer, pageKey, creates, id }: RestRoute): OperationObject['responses'] {
  if (answer === 'bytes')
    return { 200: { description: 'The file contents', content: { 'application/octet-stream': BYTES } } };
  const items = { items: { type: 'array', items: ref(answer) }, nextCursor: { type: ['string', 'null'] } };
  const content = json(
    pageKey ? { type: 'object', properties: items, required: ['items', 'nextCursor'] } : ref(answer),
  );
  const [done, created] = [{ 200: { description: 'Done', content } }, { 201: { description: 'Created', content } }];
  return id === 'publishSite' ? { ...done, ...created } : creates ? created : done;
}

function operationOf(route: RestRoute, command: Command, anonymous: boolean): OperationObject {
  const all = commandParameters(command);
  const inPath = pathParameters(route);
  const setElsewhere = [
    ...Object.keys(route.fixed ?? {}),
    ...(route.body === 'input' ? ['size', 'offset'] : []),
    'ifMatch',
  ];
  const settable = all.filter(
    ({ key }) => ![...inPath, ...setElsewhere, typeof route.body === 'object' && route.body.pairs].includes(key),
  );
  const inQuery = route.body || ['get', 'delete'].includes(route.method) ? settable : [];
  const writes = route.method !== 'get' && route.body !== 'input';
  const scope = command.scope === 'of the name' ? (route.kind === 'machine' ? 'machines' : 'deploy') : command.scope;
  const splitDescription = ({ description, ...schema }: Schema) => ({
    description: description as string | undefined,
    schema,
  });
  return {
    operationId: route.id,
    summary: route.summary ?? command.summary,
    description: `The command '${command.name}'.`,
    tags: [route.path.includes('domains') ? 'domains' : (route.path.split('/')[1] ?? '')],
    security: [{ token: scope === 'any' ? [] : [scope] }, ...(anonymous && route.id === 'createSite' ? [{}] : [])],
    parameters: [
      ...inPath.map((name) => ({ name, in: 'path', required: true, schema: TEXT })),
      ...inQuery.map((each) => ({ name: each.key, in: 'query', ...splitDescription(parameterSchema(each)) })),
      ...(route.pageKey
        ? [
            {
              name: 'limit',
              in: 'query',
              description: `Up to ${PAGE_SIZE.max}; the default is ${PAGE_SIZE.default}`,
              schema: { type: 'integer' },
            },
            { name: 'cursor', in: 'query', description: 'The nextCursor of the previous page', schema: TEXT },
          ]
        : []),
      ...('ifMatch' in command.args.shape && !route.creates
        ? [header('If-Match', 'Only if the site still has this ETag, or release')]
        : []),
      ...(route.body === 'input' ? [header('Content-Range', 'bytes FIRST-LAST/SIZE, to send part of the file')] : []),
      ...(writes ? WRITE_HEADERS : []),
    ],
    requestBody: requestBodyOf(route, settable),
    responses: { ...responsesOf(route), ...(writes && STILL_RUNNING), ...FAILURE },
  };
}

/** Describes the routes that do not map to a single command. */
function otherPaths(): OpenApiDocument['paths'] {
  const operation = (operationId: string, summary: string, rest: Partial<OperationObject>): OperationObject => ({
    ...{ operationId, summary, tags: ['other'], security: [], parameters: [], ...rest },
    responses: { ...rest.responses, ...FAILURE },
  });
  const responseOf = (status: number, description: string, schema: Schema) => ({
    [status]: { description, content: json(schema) },
  });
  const requestOf = (schema: z.ZodType) => ({ requestBody: { content: json(schemaOf(schema)) } });
  const line = z.object({ command: z.string(), stdin: z.string().optional() });
  return {
    '/exec': {
      post: operation('exec', "Run any command line that the token's scopes allow, and get its JSON", {
        ...{ security: [{ token: [] }], parameters: WRITE_HEADERS },
        requestBody: { content: { 'text/plain': { schema: TEXT }, ...json(schemaOf(line)) } },
        responses: { ...responseOf(200, "The command's result", {}), ...STILL_RUNNING },
      }),
    },
    '/operations/{id}': {
      get: operation('getOperation', 'Poll a call that answered 202', {
        security: [{ token: [] }],
        parameters: [
          { name: 'id', in: 'path', required: true, schema: TEXT },
          header('Prefer', 'wait=SECONDS, to wait for it to finish'),
        ],
        responses: responseOf(200, 'The state of the operation', ref('Operation')),
      }),
    },
    '/device': {
      post: operation('startLogin', 'Ask for a token, which a user approves over SSH', {
        ...requestOf(DEVICE_REQUEST),
        responses: responseOf(200, 'A device code, and the command for the user to run', ref('DeviceCode')),
      }),
    },
    '/device/token': {
      post: operation('finishLogin', 'Poll for the token of a device code', {
        ...requestOf(DEVICE_POLL),
        responses: {
          ...responseOf(201, 'Approved', ref('Token')),
          ...responseOf(202, 'Not approved yet', ref('Object')),
        },
      }),
    },
    '/reports': {
      post: operation('reportAbuse', 'Report abuse to the operator', {
        ...requestOf(ABUSE_REPORT_SCHEMA),
        responses: responseOf(202, 'Received', ref('Object')),
      }),
    },
  };
}

/** Builds the OpenAPI document from the route table and the command table. */
export function buildOpenApiDocument({
  commands,
  addresses,
  anonymous,
}: {
  commands: Command[];
  addresses: Addresses;
  anonymous: boolean;
}): OpenApiDocument {
  const paths: OpenApiDocument['paths'] = {};
  for (const route of REST_ROUTES) {
    const [command, path] = [commands.find(({ name }) => name === route.command), route.path.replace('{+', '{')];
    // OpenAPI treats paths that differ only in a parameter's name as the same path, so merge them.
    const shared = path.replace(/files\/\{\w+\}/, 'files/{path}');
    const operation = command && operationOf(route, command, anonymous);
    for (const each of operation?.parameters ?? [])
      if (each.in === 'path' && !shared.includes(`{${each.name}}`)) each.name = 'path';
    if (operation) paths[shared] = { ...paths[shared], [route.method]: operation };
  }
  return {
    openapi: '3.1.0',
    info: {
      title: 'Berth',
      version: packageVersion(),
      description: `See ${addresses.url()}/llms.txt for how the routes fit together.`,
    },
    servers: [{ url: addresses.url() }],
    paths: Object.fromEntries(
      Object.entries({ ...paths, ...otherPaths() }).map(([path, item]) => [API_PREFIX + path, item]),
    ),
    components: {
      schemas: Object.fromEntries(Object.entries(RESPONSE_SCHEMAS).map(([name, shape]) => [name, schemaOf(shape)])),
      securitySchemes: {
        token: { type: 'http', scheme: 'bearer', description: `From: ${addresses.ssh()}token create` },
      },
    },
  };
}
