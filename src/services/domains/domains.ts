import type { Selectable } from 'kysely';
import type { Limits } from '../../config/limits.js';
import { type Target, targetForeignKey } from '../../core/access/targets.js';
import { lockAccountRow } from '../../core/accounts/account-lock.js';
import { BerthError } from '../../lib/errors.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import { type DomainAddress, formatDomainAddress, wwwTwinOf } from './domain-address.js';
import { lockHost } from './ownership-checks.js';

/**
 * The delay before a new domain's first background check. It lets the check that the user's own command makes come
 * first.
 */
const FIRST_CHECK_MS = 30_000;

/** A custom domain. `name` is the name of the app or machine that it serves. */
export type Domain = Selectable<Tables['domains']> & { name: string };

export interface DomainRequest extends DomainAddress {
  mode: Domain['mode'];
  keepPath: boolean;
  /**
   * Whether to also add the host's `www` twin (`www.example.com` for `example.com`, or the reverse) as a redirect. The
   * twin is skipped if the account already has either host.
   */
  twin: boolean;
}

/** Stores custom domains. Any number of accounts can claim a host, but only one can have it verified. */
export interface Domains {
  /**
   * Adds a domain to the target, or updates its settings if the target already has it. Resolves to the affected hosts.
   */
  add(target: Target, request: DomainRequest): Promise<string[]>;
  list(filter: { targetId: string } | { ownerId: string }): Promise<Domain[]>;
  /**
   * Returns the domain, followed by its `www` twin if the twin only redirects. Throws if the target has no such domain.
   */
  findWithTwin(target: Target, address: DomainAddress): Promise<Domain[]>;
  remove(domains: Domain[]): Promise<void>;
}

export function createDomains({ db, changes, limits }: { db: Db; changes: ChangeFeed; limits: Limits }): Domains {
  function list(filter: { targetId: string } | { ownerId: string }, from: Db = db): Promise<Domain[]> {
    const all = from.selectFrom('domains').innerJoin('targets', 'targets.id', 'target_id').selectAll('domains');
    return (
      'targetId' in filter
        ? all.where('target_id', '=', filter.targetId)
        : all.where('domains.owner_id', '=', filter.ownerId)
    )
      .select('targets.name')
      .orderBy('targets.name')
      .orderBy('host')
      .orderBy('path')
      .execute();
  }

  async function upsert(trx: Db, target: Target, request: Omit<DomainRequest, 'twin'>): Promise<void> {
    const { host, path, mode, keepPath: keep_path } = request;
    await lockHost(trx, host);
    const ownedDomains = await list({ ownerId: target.owner_id }, trx);
    const sameHost = ownedDomains.filter((each) => each.host === host);
    const existing = sameHost.find((each) => each.path === path);
    if (existing && existing.target_id !== target.id) {
      const message = `${formatDomainAddress(request)} already points to ${existing.name}.`;
      const command = `domain rm ${existing.name} ${host}${path}`;
      throw new BerthError({ code: 'exists', message, fix: 'To move it, first', command });
    }
    if (!existing && ownedDomains.length >= limits.domains) {
      const message = `An account can have ${limits.domains} domains, and www counts as one.`;
      throw new BerthError({ code: 'limit', message, fix: 'To find one to remove', command: 'domain ls' });
    }
    const ofTarget = trx.updateTable('domains').where('target_id', '=', target.id);
    if (mode === 'main') await ofTarget.set({ mode: 'serve' }).where('mode', '=', 'main').execute();
    if (existing) return void (await ofTarget.set({ mode, keep_path }).where('id', '=', existing.id).execute());
    const [{ proved_at = null, points = 'nowhere' } = {}] = sameHost;
    const checkState = { proved_at, points, check_at: new Date(Date.now() + FIRST_CHECK_MS) };
    await trx
      .insertInto('domains')
      .values({ ...targetForeignKey(target), owner_id: target.owner_id, host, path, mode, keep_path, ...checkState })
      .execute();
  }

  return {
    list: (filter) => list(filter),
    async add(target, request) {
      const twin = request.twin && request.path === '' ? wwwTwinOf(request.host) : undefined;
      const hosts = await db.transaction().execute(async (trx) => {
        await lockAccountRow(trx, target.owner_id);
        const ownedDomains = await list({ ownerId: target.owner_id }, trx);
        const addsTwin = twin && !ownedDomains.some(({ host }) => host === twin || host === request.host);
        await upsert(trx, target, request);
        if (addsTwin) await upsert(trx, target, { host: twin, path: '', mode: 'redirect', keepPath: false });
        return addsTwin ? [request.host, twin] : [request.host];
      });
      await changes.propagate('domain', target.id);
      return hosts;
    },
    async findWithTwin(target, address) {
      const all = await list({ targetId: target.id });
      const find = (host: string | undefined) => all.find((each) => each.host === host && each.path === address.path);
      const [domain, twin] = [find(address.host), find(wwwTwinOf(address.host))];
      if (domain) return twin?.mode === 'redirect' && domain.mode !== 'redirect' ? [domain, twin] : [domain];
      const message = `${target.name} has no domain ${formatDomainAddress(address)}.`;
      throw new BerthError({ code: 'not_found', message, fix: 'To list them', command: `domain ls ${target.name}` });
    },
    async remove(domains) {
      const ids = domains.map(({ id }) => id);
      await db.deleteFrom('domains').where('id', 'in', ids).execute();
      for (const id of new Set(domains.map((each) => each.target_id))) await changes.propagate('domain', id);
    },
  };
}
