import { UsageError } from '../lib/errors.js';

/** How to reach an Incus or LXD cluster, and what to use there. */
export interface IncusConfig {
  /** The path of a Unix socket, or the URLs of the cluster's members. If empty, the default sockets are tried. */
  urls: string[];
  /** Paths of PEM files. They are set if and only if the URLs are for HTTPS. */
  tls: { cert: string; key: string; serverCert: string } | undefined;
  project: string;
  pool: string | undefined;
  kind: 'auto' | 'vm' | 'container';
}

type IncusSettingsInput = Partial<Omit<IncusConfig, 'tls'> & NonNullable<IncusConfig['tls']>>;

/** Validates the Incus settings. Returns undefined if Incus is not the runtime and no cluster URL is set. */
export function resolveIncusConfig(isRuntime: boolean, given: IncusSettingsInput): IncusConfig | undefined {
  const { urls = [], cert, key, serverCert, project = 'berth', pool, kind = 'auto' } = given;
  if (!isRuntime && urls.length === 0) return undefined;
  if (!urls[0]?.startsWith('https:')) return { urls, tls: undefined, project, pool, kind };
  if (cert && key && serverCert) return { urls, tls: { cert, key, serverCert }, project, pool, kind };
  throw new UsageError({
    message: 'Reaching a cluster over HTTPS needs BERTH_INCUS_CERT, BERTH_INCUS_KEY and BERTH_INCUS_SERVER_CERT.',
    fix: 'Set them, as docs/incus.md describes.',
  });
}
