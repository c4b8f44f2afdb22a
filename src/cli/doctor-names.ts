import type { Logger } from 'pino';
import { createClosers } from '../lib/closers.js';
import type { Config } from '../lib/config.js';
import { createLookUp } from '../lib/dns.js';
import { errorCode } from '../lib/errors.js';
import { newId } from '../lib/secrets.js';
import { readSupplied } from '../tls/files.js';
import { createPlan } from '../tls/plan.js';
import { type CertificateState, certificateText, createCertificateStates } from '../tls/states.js';
import { reachDatabase } from './database.js';
import { type Finding, ok, problem, warning } from './findings.js';

const SOON_MS = 14 * 86_400_000;

/** Checks that DNS leads a CA, and users, to the server. */
export async function dnsFindings({ domain, dnsServers, tls }: Config): Promise<Finding[]> {
  if (tls.source !== 'acme') return [];
  const lookUp = createLookUp(dnsServers);
  async function finding(shown: string, asked: string): Promise<Finding> {
    const answers = await Promise.all([lookUp('A', asked), lookUp('AAAA', asked)]);
    const found = answers.flatMap((each) => each ?? []);
    if (found.length > 0) return ok(`${shown} points to ${found.join(' and ')}.`);
    if (answers.includes(null))
      return warning(`DNS did not answer about ${shown}.`, "Check this host's resolver, or set BERTH_DNS_SERVERS.");
    return problem(
      `${shown} has no address in DNS.`,
      `At your DNS host, give ${shown} an A record with this host's address.`,
    );
  }
  return Promise.all([finding(domain, domain), finding(`*.${domain}`, `check-${newId()}.${domain}`)]);
}

function judge(certificate: CertificateState, { domain }: Config): Finding {
  const { name, source, state, error, expiresAt } = certificate;
  const message = `The certificate of ${name}: ${certificateText(certificate)}`;
  if (source === 'file' && Date.parse(expiresAt ?? '') < Date.now() + SOON_MS)
    return (state === 'expired' ? problem : warning)(
      message,
      'Replace the files. The server reads them again by itself.',
    );
  if (state === 'valid' && !error) return ok(message);
  if (!error) return warning(message, 'With the server running, check again in a minute.');
  const cause = name.startsWith('*.') ? 'the hook or the NS record' : 'a DNS record, or a firewall on port 80';
  const isServers = name === domain || name === `*.${domain}`;
  return (isServers && state !== 'valid' ? problem : warning)(
    message,
    certificate.limited
      ? "Wait for the CA's rate limit to reset. With a wildcard certificate, new names do not count against it."
      : `Fix the cause, which is often ${cause}. To retry now, run over SSH: admin certificates retry`,
  );
}

/** Checks the state of every certificate that the server needs. */
export async function certificateFindings(config: Config, log: Logger): Promise<Finding[]> {
  const { domain, tls } = config;
  const supplied = tls.files && (await readSupplied(tls.files));
  const files = { current: () => supplied };
  if (tls.source === 'local' && !supplied) return [ok("Certificates come from the server's own CA.")];
  if (tls.source === 'proxy' && !supplied) return [ok('Certificates are left to the proxy in front.')];
  const closers = createClosers(log);
  try {
    const { db } = await reachDatabase(config, log, closers);
    const states = createCertificateStates({ db, plan: createPlan({ db, config, files }), files, domain });
    return (await states.list()).map((certificate) => judge(certificate, config));
  } catch (error) {
    if (errorCode(error) !== 'no_database') throw error;
    return [warning('The server has never run here, so there are no certificates to look at.', 'Start it.')];
  } finally {
    await closers.closeAll();
  }
}
