import { sql } from 'kysely';
import { formatUtcMinute } from '../../lib/text/units.js';
import type { Db } from '../../storage/db/schema.js';
import type { CertificateFiles } from './certificate-files.js';
import type { CertificatePlan, CertificateRow } from './certificate-plan.js';

export interface CertificateState {
  /** The host, or the wildcard that covers it. */
  name: string;
  source: 'acme' | 'file' | 'local' | 'proxy';
  /** A certificate whose renewal is failing is still 'valid', and has an error. */
  state: 'valid' | 'pending' | 'failed' | 'expired';
  expiresAt: string | null;
  renewAt: string | null;
  retryAt: string | null;
  /** True if the wait until `retryAt` is due to a rate limit at the CA. */
  limited: boolean;
  error: string | null;
}

/** Reports the state of certificates, for commands and the dashboard. */
export interface CertificateStates {
  stateOf(host: string): Promise<CertificateState>;
  /** Lists the server's own certificates, and every ACME certificate that is needed. */
  list(): Promise<CertificateState[]>;
}

const NO_TIMES = { expiresAt: null, renewAt: null, retryAt: null, limited: false, error: null };
const hasPassed = (time: Date): boolean => time.getTime() <= Date.now();

function fromStored(name: string, stored: Partial<CertificateRow> = {}): CertificateState {
  const { expires_at: expires, renew_at: renew, retry_at: retry, limited = false, error = null } = stored;
  return {
    ...{ name, source: 'acme', limited, error },
    state: expires ? (hasPassed(expires) ? 'expired' : 'valid') : error ? 'failed' : 'pending',
    expiresAt: expires?.toISOString() ?? null,
    renewAt: renew?.toISOString() ?? null,
    retryAt: (error && retry?.toISOString()) || null,
  };
}

/** Describes a certificate's state, as the end of a sentence. */
export function certificateText({ source, state, expiresAt, renewAt, retryAt, error }: CertificateState): string {
  const errorText = error
    ? ` ${error.replace(/\.?$/, '.')}${retryAt ? ` The next try is at ${formatUtcMinute(retryAt)}.` : ''}`
    : '';
  if (source === 'proxy') return "managed by the operator's proxy.";
  if (state === 'pending') return 'being ordered.';
  if (state === 'failed') return `not issued.${errorText}`;
  if (!expiresAt) return "from this server's own CA.";
  if (state === 'expired') return `expired at ${formatUtcMinute(expiresAt)}.${errorText}`;
  const next =
    source === 'file' ? ", from the operator's file" : renewAt ? `, to be renewed on ${renewAt.slice(0, 10)}` : '';
  return `valid until ${expiresAt.slice(0, 10)}${error ? `, but its renewal failed.${errorText}` : `${next}.`}`;
}

export function createCertificateStates(options: {
  db: Db;
  plan: CertificatePlan;
  files: Pick<CertificateFiles, 'current'>;
  domain: string;
}): CertificateStates {
  const { db, plan, files, domain } = options;

  async function stateOf(host: string): Promise<CertificateState> {
    const source = plan.sourceOf(host);
    if (source === 'acme') return fromStored(plan.nameFor(host), await plan.findStored(plan.nameFor(host)));
    const plain = { name: host, source, state: 'valid', ...NO_TIMES } as const;
    const end = source === 'file' && files.current()?.leaf.validity.end;
    if (end) return { ...plain, state: hasPassed(end) ? 'expired' : 'valid', expiresAt: end.toISOString() };
    if (source === 'proxy' || `.${host}`.endsWith(`.${domain}`)) return plain;
    const error = `This server's own CA can issue certificates only for ${domain}: for other domains, its operator must set up ACME.`;
    return { ...plain, state: 'failed', error };
  }

  return {
    stateOf,
    async list() {
      const { rows } = await sql<CertificateRow>`
        select wanted.name, expires_at, renew_at, retry_at, limited, error from ${plan.neededQuery()} as wanted
        left join certificates on certificates.name = wanted.name and directory = ${plan.directory}
        order by wanted.owner_id is not null, wanted.name`.execute(db);
      const others = [domain, `*.${domain}`].filter((host) => plan.sourceOf(host) !== 'acme');
      return [
        ...(await Promise.all(others.map(stateOf))),
        ...rows.filter(({ name }) => plan.sourceOf(name) === 'acme').map((row) => fromStored(row.name, row)),
      ];
    },
  };
}
