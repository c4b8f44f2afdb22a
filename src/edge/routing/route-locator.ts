import { parseReleaseName, RELEASE_PATH } from '../../core/apps/release-name.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { redirectTargetOf } from '../../services/domains/domain-redirects.js';
import type { Domain } from '../../services/domains/domains.js';
import type { Certificates } from '../../services/tls/certificates.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';
import { subdomainOf } from '../http/host-header.js';
import { type Route, type RouteTable, routeAtRelease } from './route-table.js';

/** The route that a host and path resolve to, and how it is mounted there. */
export interface RouteLocation {
  route: Route;
  /** The path under which the route is mounted on this host. Empty at the root. */
  prefix: string;
  /** Whether `prefix` is left in the URLs that are passed to the site, app or machine. If false, it is stripped. */
  keepPath: boolean;
  /** Where to redirect visitors instead of serving the route, if anywhere. */
  redirect: Pick<Mount, 'host' | 'path' | 'keep_path'> | undefined;
}

/** Finds a route by host and longest path prefix, in memory. Unverified custom domains are ignored. */
export interface RouteLocator {
  locate(host: string, url: string): RouteLocation | undefined;
  hasHost(host: string): boolean;
  /** Adds a listener that is called, and awaited, after each change to custom domains takes effect. */
  onChange(listener: () => Promise<void>): void;
}

type Mount = Pick<Domain, 'target_id' | 'owner_id' | 'host' | 'path' | 'mode' | 'keep_path' | 'points'>;

/** Returns whether a URL is `path` itself or lies below it. */
export function isUnderPath(url: string, path: string): boolean {
  return path === '' || (url.startsWith(path) && ['', '/', '?'].includes(url.charAt(path.length)));
}

/** Loads the verified custom domains, and keeps them current as they change. */
export async function openRouteLocator(options: {
  db: Db;
  changes: ChangeFeed;
  routes: RouteTable;
  certificates: Certificates;
  domain: string;
}): Promise<RouteLocator> {
  const { db, changes, routes, certificates, domain } = options;
  const byTarget = new Map<string, Mount[]>();
  const byHost = new Map<string, Mount[]>();
  const queue = createKeyedQueue();
  const verifiedDomains = db
    .selectFrom('domains')
    .select(['target_id', 'owner_id', 'host', 'path', 'mode', 'keep_path', 'points'])
    .where('proved_at', 'is not', null)
    .orderBy('created_at');

  function replace(targetId: string, mounts: Mount[]): void {
    for (const host of new Set([...(byTarget.get(targetId) ?? []), ...mounts].map((each) => each.host))) {
      const others = (byHost.get(host) ?? []).filter((each) => each.target_id !== targetId);
      const all = [...mounts.filter((each) => each.host === host), ...others];
      if (all.length === 0) byHost.delete(host);
      else
        byHost.set(
          host,
          all.sort((a, b) => b.path.length - a.path.length),
        );
    }
    if (mounts.length === 0) byTarget.delete(targetId);
    else byTarget.set(targetId, mounts);
  }

  const reload = (onlyTargetId: string | undefined): Promise<void> =>
    queue.run('', async () => {
      const rows = await (onlyTargetId === undefined
        ? verifiedDomains
        : verifiedDomains.where('target_id', '=', onlyTargetId)
      ).execute();
      const fresh = new Map(
        (onlyTargetId === undefined ? [...byTarget.keys()] : [onlyTargetId]).map((id) => [id, [] as Mount[]]),
      );
      for (const row of rows) fresh.set(row.target_id, [...(fresh.get(row.target_id) ?? []), row]);
      for (const [id, mounts] of fresh) replace(id, mounts);
    });
  const listeners: (() => Promise<void>)[] = [];
  changes.subscribe('domain', async (id) => {
    await reload(id);
    await Promise.all(listeners.map((listener) => listener()));
  });
  await reload(undefined);

  function locationOf(route: Route, mount: Mount | undefined): RouteLocation {
    const mounts = byTarget.get(route.id);
    const to = mounts && redirectTargetOf(mount, mounts, certificates);
    const subdomain = { host: `${route.name}.${domain}`, path: '', keep_path: false };
    // For a private route, never redirect between its subdomain and a custom domain. A redirect from the subdomain
    // would reveal that the route exists, and a redirect to it would reveal the route's name.
    const wouldLeakName = !route.public && (!mount || to === 'subdomain');
    const redirect = wouldLeakName ? undefined : to === 'subdomain' ? subdomain : to;
    return { route, prefix: mount?.path ?? '', keepPath: mount?.keep_path ?? false, redirect };
  }

  const mountAt = (host: string, url: string): Mount | undefined =>
    byHost.get(host)?.find(({ path }) => isUnderPath(url, path));

  function findReleaseRoute(name: string): Route | undefined {
    const parsed = parseReleaseName(name);
    return parsed && routeAtRelease(routes.get(parsed.site), parsed.label);
  }

  function locateSubdomain(name: string, url: string): RouteLocation | undefined {
    const route = routes.get(name);
    const label = url.startsWith(RELEASE_PATH) ? url.slice(RELEASE_PATH.length).split(/[/?]/, 1)[0] : undefined;
    const release = route ? label && routeAtRelease(route, label) : findReleaseRoute(name);
    if (release)
      return { route: release, prefix: route ? RELEASE_PATH + label : '', keepPath: false, redirect: undefined };
    return route && locationOf(route, undefined);
  }

  return {
    onChange: (listener) => void listeners.push(listener),
    hasHost(host) {
      const name = subdomainOf(host, domain);
      return name === undefined ? byHost.has(host) : locateSubdomain(name, '/') !== undefined;
    },
    locate(host, url) {
      const name = subdomainOf(host, domain);
      if (name !== undefined) return locateSubdomain(name, url);
      const mount = mountAt(host, url);
      // `example.com` and `www.example.com` can redirect to each other, so a visitor may ask one for a path that is
      // mounted only on the other. Redirect such a request to the host that has the path.
      const twin = mount && mountAt(host.startsWith('www.') ? host.slice(4) : `www.${host}`, url);
      const twinMount =
        twin?.path && mount?.path === '' && twin.owner_id === mount.owner_id && twin.points === 'here'
          ? twin
          : undefined;
      const route = routes.getById((twinMount ?? mount)?.target_id ?? '');
      if (route && twinMount) return { route, prefix: '', keepPath: false, redirect: { ...twinMount, path: '' } };
      return route && locationOf(route, mount);
    },
  };
}
