import type { ResponseSchemaName } from './response-schemas.js';

export const API_PREFIX = '/api/v1';

/** A REST route, which maps to one command and takes its parameters, scope and description from it. */
export interface RestRoute {
  id: string;
  method: 'get' | 'post' | 'put' | 'patch' | 'delete';
  /** `{name}` matches one path segment, and `{+path}` the rest of the path. Each fills the argument of that name. */
  path: string;
  command: string;
  summary?: string;
  /** Whether `{name}` must be a machine, or a site or app (both are 'app'). */
  kind?: 'app' | 'machine';
  /** Arguments that the route sets, and the client cannot change. */
  fixed?: Record<string, unknown>;
  /**
   * How to read the body: as files to publish, as standard input, or as a JSON object whose entries become KEY=VALUE
   * pairs in the argument that `pairs` names. By default the body is a JSON object of the command's arguments.
   */
  body?: 'files' | 'input' | { pairs: string };
  /** The schema of the response, or `bytes` for a download. */
  answer: ResponseSchemaName | 'bytes';
  /** Set if success is answered with 201 Created. */
  creates?: boolean;
  /** Returns the key that an item is sorted by. Defining this makes the route's list paginated. */
  pageKey?(item: never): string;
  /** Selects the items of a paginated list to include. */
  filter?(item: never): boolean;
}

/**
 * Returns a sort key that puts higher numbers first. Keys are compared as text, and subtracting from 2e9 gives them all
 * ten digits.
 */
const descending = (number: number): string => `${2e9 - number}`;
const byName = ({ name }: { name: string }): string => name;
const byAge = (item: { createdAt: string; id?: string; fingerprint?: string }): string =>
  `${item.createdAt} ${item.id ?? item.fingerprint}`;

function withKind(kind: 'app' | 'machine', routes: RestRoute[]): RestRoute[] {
  return routes.map((route) => ({ ...route, kind }));
}

function domainRoutes(kind: 'app' | 'machine'): RestRoute[] {
  const [noun, path] = kind === 'app' ? ['Site', '/sites/{name}/domains'] : ['Machine', '/machines/{name}/domains'];
  return withKind(kind, [
    { id: `add${noun}Domain`, method: 'post', path, command: 'domain add', answer: 'Domains' },
    { id: `verify${noun}Domains`, method: 'post', path: `${path}/verify`, command: 'domain verify', answer: 'Domains' },
    {
      id: `remove${noun}Domain`,
      method: 'delete',
      path: `${path}/{+address}`,
      command: 'domain rm',
      answer: 'Domains',
    },
  ]);
}

const SITE = '/sites/{name}';
const MACHINE = '/machines/{name}';
const PUBLISHING = { body: 'files', answer: 'Published' } as const;

export const REST_ROUTES: RestRoute[] = [
  {
    id: 'createSite',
    method: 'post',
    path: '/sites',
    command: 'publish',
    summary: 'Publish a new site',
    fixed: { new: true },
    creates: true,
    ...PUBLISHING,
  },
  {
    id: 'publishSite',
    method: 'put',
    path: SITE,
    command: 'publish',
    summary: "Replace all of a site's files, creating the site if it is new",
    ...PUBLISHING,
  },
  {
    id: 'listSites',
    method: 'get',
    path: '/sites',
    command: 'ls',
    summary: 'List your sites and apps',
    answer: 'Site',
    pageKey: byName,
    filter: ({ kind }: { kind: string }) => kind !== 'machine',
  },
  ...withKind('app', [
    { id: 'patchSite', method: 'patch', path: SITE, command: 'patch', ...PUBLISHING },
    { id: 'getSite', method: 'get', path: SITE, command: 'show', summary: 'Show a site or app', answer: 'Site' },
    {
      id: 'removeSite',
      method: 'delete',
      path: SITE,
      command: 'rm',
      summary: 'Remove a site or app, with its history',
      answer: 'Object',
    },
    { id: 'getStats', method: 'get', path: `${SITE}/stats`, command: 'stats', answer: 'Object' },
    { id: 'listFiles', method: 'get', path: `${SITE}/files`, command: 'files', answer: 'Files' },
    {
      id: 'getFile',
      method: 'get',
      path: `${SITE}/files/{+path}`,
      command: 'cat',
      summary: "Fetch one of a release's files",
      answer: 'bytes',
    },
    {
      id: 'putFile',
      method: 'put',
      path: `${SITE}/files/{+as}`,
      command: 'patch',
      summary: 'Add or replace one file, which is the body',
      ...PUBLISHING,
    },
    {
      id: 'deleteFile',
      method: 'delete',
      path: `${SITE}/files/{+delete}`,
      command: 'patch',
      summary: 'Delete one file or folder',
      answer: 'Published',
    },
    {
      id: 'getArchive',
      method: 'get',
      path: `${SITE}/archive`,
      command: 'archive',
      summary: "Fetch a release's files as a tar.gz",
      answer: 'bytes',
    },
    {
      id: 'listReleases',
      method: 'get',
      path: `${SITE}/releases`,
      command: 'releases',
      fixed: { limit: 10_000 },
      answer: 'Release',
      pageKey: ({ number }: { number: number }) => descending(number),
    },
    {
      id: 'deploySite',
      method: 'post',
      path: `${SITE}/releases`,
      command: 'deploy',
      summary: 'Deploy the newest commit again',
      fixed: { from: undefined, as: undefined },
      answer: 'Object',
    },
    { id: 'rollBack', method: 'post', path: `${SITE}/rollback`, command: 'rollback', answer: 'Object' },
    { id: 'forkSite', method: 'post', path: `${SITE}/fork`, command: 'fork', creates: true, answer: 'Published' },
    {
      id: 'getSiteLogs',
      method: 'get',
      path: `${SITE}/logs`,
      command: 'logs',
      summary: 'Show what its deploys and processes printed',
      fixed: { follow: false },
      answer: 'Logs',
    },
    {
      id: 'setSite',
      method: 'patch',
      path: `${SITE}/settings`,
      command: 'set',
      summary: 'Change its settings',
      body: { pairs: 'settings' },
      answer: 'Site',
    },
    {
      id: 'setVariables',
      method: 'patch',
      path: `${SITE}/env`,
      command: 'env set',
      fixed: { stdin: false },
      body: { pairs: 'pairs' },
      answer: 'Object',
    },
  ]),
  { id: 'claimSite', method: 'post', path: '/claims', command: 'claim', answer: 'Site' },
  {
    id: 'checkUploads',
    method: 'post',
    path: `${SITE}/missing`,
    command: 'upload check',
    body: 'files',
    answer: 'Missing',
  },
  { id: 'putUpload', method: 'put', path: '/uploads/{hash}', command: 'upload put', body: 'input', answer: 'Upload' },
  { id: 'getUpload', method: 'get', path: '/uploads/{hash}', command: 'upload status', answer: 'Upload' },
  { id: 'createMachine', method: 'post', path: '/machines', command: 'new', creates: true, answer: 'Machine' },
  {
    id: 'listMachines',
    method: 'get',
    path: '/machines',
    command: 'ls',
    summary: 'List your machines',
    fixed: { kind: 'machine' },
    answer: 'Machine',
    pageKey: byName,
  },
  ...withKind('machine', [
    { id: 'getMachine', method: 'get', path: MACHINE, command: 'show', summary: 'Show a machine', answer: 'Machine' },
    { id: 'resizeMachine', method: 'patch', path: MACHINE, command: 'resize', answer: 'Machine' },
    {
      id: 'removeMachine',
      method: 'delete',
      path: MACHINE,
      command: 'rm',
      summary: 'Remove a machine, with its disk',
      answer: 'Object',
    },
    {
      id: 'startMachine',
      method: 'post',
      path: `${MACHINE}/start`,
      command: 'start',
      summary: 'Start it',
      answer: 'Machine',
    },
    {
      id: 'stopMachine',
      method: 'post',
      path: `${MACHINE}/stop`,
      command: 'stop',
      summary: 'Shut it down',
      answer: 'Machine',
    },
    {
      id: 'restartMachine',
      method: 'post',
      path: `${MACHINE}/restart`,
      command: 'restart',
      summary: 'Restart it',
      answer: 'Machine',
    },
    {
      id: 'runInMachine',
      method: 'post',
      path: `${MACHINE}/exec`,
      command: 'ssh',
      summary: 'Run a shell command in it',
      fixed: { session: false },
      answer: 'Outcome',
    },
  ]),
  {
    id: 'listDomains',
    method: 'get',
    path: '/domains',
    command: 'domain ls',
    answer: 'Domain',
    pageKey: ({ host, path }: { host: string; path: string }) => host + path,
  },
  ...domainRoutes('app'),
  ...domainRoutes('machine'),
  { id: 'listKeys', method: 'get', path: '/keys', command: 'key ls', answer: 'Key', pageKey: byAge },
  { id: 'listTokens', method: 'get', path: '/tokens', command: 'token ls', answer: 'Token', pageKey: byAge },
  {
    id: 'createToken',
    method: 'post',
    path: '/tokens',
    command: 'token create',
    summary: 'Create a token with no more access than this one',
    creates: true,
    answer: 'Token',
  },
  {
    id: 'removeToken',
    method: 'delete',
    path: '/tokens/{id}',
    command: 'token rm',
    summary: 'Revoke this token, or one that it created',
    answer: 'Object',
  },
  { id: 'getUsage', method: 'get', path: '/usage', command: 'usage', answer: 'Usage' },
  {
    id: 'whoami',
    method: 'get',
    path: '/whoami',
    command: 'whoami',
    summary: 'Show the account that owns the token',
    answer: 'Object',
  },
];

export function pathParameters({ path }: Pick<RestRoute, 'path'>): string[] {
  return [...path.matchAll(/\{\+?(\w+)\}/g)].map(([, name = '']) => name);
}
