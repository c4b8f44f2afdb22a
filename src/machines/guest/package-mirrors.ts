import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import { pipeline } from 'node:stream/promises';
import type { Logger } from 'pino';
import type { Config } from '../../config/config.js';
import type { EnvVariables } from '../../core/apps/env-var-names.js';
import { undici } from '../../lib/async/lazy-imports.js';
import { replaceInStream } from '../../lib/async/streams.js';
import { errorCode } from '../../lib/errors.js';
import type { Guest } from './guest.js';
import { limitTunnelConnections } from './tunnel-limit.js';

type MirrorKind = keyof Config['machines']['mirrors'];

/**
 * The port on a guest's loopback at which each mirror is offered. The apt port also appears in
 * templates/guest/apt.list.
 */
const PORTS: Record<MirrorKind, number> = { npm: 22_024, pip: 22_025, apt: 22_026 };
const MAX_CONNECTIONS = 128;
const FORWARDED_REQUEST_HEADERS = ['accept', 'if-none-match', 'if-modified-since'];
const FORWARDED_RESPONSE_HEADERS = ['content-type', 'etag', 'last-modified', 'cache-control'];

/**
 * Proxies the operator's package mirrors. A guest connects to a port on its own loopback, and the server fetches for
 * it. A mirror therefore needs no exception in the network policy, and its password stays on the host.
 */
export interface Mirrors {
  /** The environment variables that point a guest's package managers at the mirrors. */
  variables: EnvVariables;
  /**
   * Opens a tunnel to each mirror in a guest. The caller need not wait for them, because the guest's sshd handles these
   * requests before any later command.
   */
  openTunnels(guest: Guest): void;
}

interface Mirror {
  /** The URL prefix that a guest may fetch from. It ends in a slash. */
  root: URL;
  /** The URL that a guest's package manager is given. */
  local: string;
  authorization: Record<string, string>;
}

function parseMirror(kind: MirrorKind, address: string): Mirror {
  const url = new URL(address);
  const [user, password] = [url.username, url.password].map(decodeURIComponent);
  const basic = `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`;
  const base = `${url.origin}${url.pathname.replace(/\/*$/, '/')}`;
  // For pip, allow the parent folder, because a Python index keeps its package files beside its 'simple' folder, not in
  // it.
  const root = new URL(kind === 'pip' ? '..' : '.', base);
  return {
    root,
    local: `http://127.0.0.1:${PORTS[kind]}/${base.slice(root.href.length)}`,
    authorization: password || user ? { authorization: user ? basic : `Bearer ${password}` } : {},
  };
}

/**
 * Resolves a guest's request path to a URL on the mirror. Returns undefined if the path escapes `root`, or starts with
 * '-', as npm's account endpoints do.
 */
export function mirrorTarget(root: URL, path: string): URL | undefined {
  if (!path.startsWith('/') || /%2e|%5c|%25|\.\.(%2f|;)|%2f\.\./i.test(path)) return undefined;
  const target = new URL(`.${path}`, root);
  const inside = target.href.startsWith(root.href) ? target.pathname.slice(root.pathname.length) : undefined;
  return inside === undefined || /^(\/|%2f)*(-|%2d)/i.test(inside) ? undefined : target;
}

async function relay(
  { root, local, authorization }: Mirror,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const { method } = request;
  // Reject HTTP pipelining, which would let a guest get round the limit on connections. A response has no socket while
  // it is queued behind another.
  if (!response.socket) return void request.socket.destroy();
  const target = mirrorTarget(root, request.url ?? '');
  if (!target || (method !== 'GET' && method !== 'HEAD')) return void response.writeHead(403).end();
  const clientGone = new AbortController();
  response.on('close', () => clientGone.abort());
  const forwardedHeaders = FORWARDED_REQUEST_HEADERS.flatMap((name) =>
    request.headers[name] ? [[name, request.headers[name]]] : [],
  );
  const upstream = await undici().fetch(target, {
    method,
    headers: { ...Object.fromEntries(forwardedHeaders), ...authorization },
    signal: clientGone.signal,
  });

  for (const name of FORWARDED_RESPONSE_HEADERS)
    if (upstream.headers.has(name)) response.setHeader(name, upstream.headers.get(name) ?? '');
  response.statusCode = upstream.status;
  // An error body is dropped, because it can quote the mirror's credentials.
  if (!upstream.ok || !upstream.body) return void response.end();
  if (!/json|html/.test(upstream.headers.get('content-type') ?? '')) return pipeline(upstream.body, response);
  // Package listings link to files by the mirror's own address, so the links are rewritten.
  const [localOrigin, links] = [`${new URL(local).origin}/`, `href="${root.pathname}`];
  return pipeline(replaceInStream(replaceInStream(upstream.body, root.href, localOrigin), links, 'href="/'), response);
}

function variablesFor(kind: MirrorKind, local: string): EnvVariables {
  if (kind === 'apt') return { APT_CONFIG: '/.berth/scripts/apt.conf' };
  if (kind === 'pip') return { PIP_INDEX_URL: local };
  return {
    npm_config_registry: local,
    YARN_NPM_REGISTRY_SERVER: local.slice(0, -1),
    YARN_UNSAFE_HTTP_WHITELIST: '127.0.0.1',
  };
}

export function createMirrors({ settings, log }: { settings: Config['machines']; log: Logger }): Mirrors {
  const mirrors = (Object.entries(settings.mirrors) as [MirrorKind, string | undefined][]).flatMap(([kind, address]) =>
    address ? [{ kind, ...parseMirror(kind, address) }] : [],
  );

  function serverFor(mirror: Mirror & { kind: MirrorKind }): Server {
    return createServer((request, response) =>
      relay(mirror, request, response).catch((error: Error) => {
        if (response.headersSent || response.destroyed) return void response.destroy();
        log.warn({ mirror: mirror.kind, reason: errorCode(error.cause) ?? error.name }, 'could not reach a mirror');
        response.writeHead(502).end();
      }),
    );
  }
  const servers = mirrors.map((mirror) => ({ port: PORTS[mirror.kind], server: serverFor(mirror) }));

  return {
    variables: Object.assign({}, ...mirrors.map(({ kind, local }) => variablesFor(kind, local))),
    openTunnels(guest) {
      for (const { port, server } of servers)
        guest
          .openTunnel(
            port,
            limitTunnelConnections(MAX_CONNECTIONS, (connection) => server.emit('connection', connection)),
          )
          .catch(() => {});
    },
  };
}
