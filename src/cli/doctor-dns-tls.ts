import type { Logger } from 'pino';
import type { Config } from '../config/config.js';
import { createCleanupStack } from '../lib/async/cleanup-stack.js';
import { errorCode } from '../lib/errors.js';
import { createDnsLookup } from '../lib/net/dns.js';
import { newId } from '../lib/secrets.js';
import { readCertificateFiles } from '../services/tls/certificate-files.js';
import { createCertificatePlan } from '../services/tls/certificate-plan.js';
import { type CertificateState, certificateText, createCertificateStates } from '../services/tls/certificate-status.js';
import { connectToServerDatabase } from './database.js';
import { type DoctorFinding, ok, problem, warning } from './doctor-findings.js';

const EXPIRY_WARNING_MS = 14 * 86_400_000;

/**
 * Checks that the domain and its wildcard have addresses in DNS, which both the CA and visitors need. Skipped unless
 * certificates come from ACME.
 */
export async function checkDns({ domain, dnsServers, tls }: Config): Promise<DoctorFinding[]> {
  if (tls.source !== 'acme') return [];
  const lookUp = createDnsLookup(dnsServers);
  async function checkName(label: string, hostname: string): Promise<DoctorFinding> {
    const answers = await Promise.all([lookUp('A', hostname), lookUp('AAAA', hostname)]);
    const found = answers.flatMap((each) => each ?? []);
    if (found.length > 0) return ok(`${label} points to ${found.join(' and ')}.`);
    if (answers.includes(null))
      return warning(`DNS did not answer about ${label}.`, "Check this host's resolver, or set BERTH_DNS_SERVERS.");
    return problem(
      `${label} has no address in DNS.`,
      `At your DNS host, give ${label} an A record with this host's address.`,
    );
  }
  return Promise.all([checkName(domain, domain), checkName(`*.${domain}`, `check-${newId()}.${domain}`)]);
}

function checkCertificate(certificate: CertificateState, { domain }: Config): DoctorFinding {
  const { name, source, state, error, expiresAt } = certificate;
  const message = `The certificate of ${name}: ${certificateText(certificate)}`;
  if (source === 'file' && Date.parse(expiresAt ?? '') < Date.now() + EXPIRY_WARNING_MS)
    return (state === 'expired' ? problem : warning)(
      message,
      'Replace the files. The server reads them again by itself.',
    );
  if (state === 'valid' && !error) return ok(message);
  if (!error) return warning(message, 'With the server running, check again in a minute.');
  const cause = name.startsWith('*.') ? 'the DNS hook or the NS record' : 'a DNS record, or a firewall on port 80';
  const isServerDomain = name === domain || name === `*.${domain}`;
  return (isServerDomain && state !== 'valid' ? problem : warning)(
    message,
    certificate.limited
      ? "Wait for the CA's rate limit to reset. With a wildcard certificate, new names do not count against it."
      : `Fix the cause, which is often ${cause}. To retry now, run over SSH: admin certificates retry`,
  );
}

/** Checks the state of every certificate that the server needs. */
export async function checkCertificates(config: Config, log: Logger): Promise<DoctorFinding[]> {
  const { domain, tls } = config;
  const supplied = tls.files && (await readCertificateFiles(tls.files));
  const files = { current: () => supplied };
  if (tls.source === 'local' && !supplied) return [ok("Certificates come from the server's own CA.")];
  if (tls.source === 'proxy' && !supplied) return [ok('Certificates are left to the proxy in front.')];
  const cleanup = createCleanupStack(log);
  try {
    const { db } = await connectToServerDatabase(config, log, cleanup);
    const states = createCertificateStates({ db, plan: createCertificatePlan({ db, config, files }), files, domain });
    return (await states.list()).map((certificate) => checkCertificate(certificate, config));
  } catch (error) {
    if (errorCode(error) !== 'no_database') throw error;
    return [warning('The server has never run here, so there are no certificates to look at.', 'Start it.')];
  } finally {
    await cleanup.closeAll();
  }
}
