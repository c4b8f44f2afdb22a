import type { SshServer } from '../interfaces/ssh/ssh-server.js';
import { listen } from '../lib/net/listen.js';
import type { RunningServerInfo } from '../storage/data-folder/data-folder.js';
import type { ServerContext } from './context.js';
import type { Edge } from './edge.js';
import type { Services } from './services.js';

interface Dependencies {
  edge: Edge;
  ssh: SshServer;
  certificates: Services['certificates'];
  /**
   * The ports to listen on. `listenOnPorts` overwrites each with the port that was actually bound, since 0 lets the
   * system choose.
   */
  ports: RunningServerInfo['ports'];
}

/** Listens for HTTPS, HTTP and SSH, and for DNS if this server answers ACME's DNS challenges itself. */
export async function listenOnPorts(
  { config, log, cleanup }: ServerContext,
  { edge, ssh, certificates, ports }: Dependencies,
): Promise<void> {
  const { host, domain, tls } = config;
  ports.https = await listen(edge.https, { host, port: ports.https, variables: { port: 'BERTH_HTTPS_PORT' } });
  ports.http = await listen(edge.http, { host, port: ports.http, variables: { port: 'BERTH_HTTP_PORT' } });
  ports.ssh = await listen(ssh.listener, { host, port: ports.ssh, variables: { port: 'BERTH_SSH_PORT' } });
  for (const listener of [edge.https, edge.http, ssh.listener]) {
    listener.on('error', (error: Error) => log.error({ err: error }, 'could not accept a connection'));
  }

  const { challenges } = certificates;
  if (!challenges || tls.dnsPort === undefined) return;
  const { startDnsResponder } = await import('../services/tls/acme-dns-server.js');
  const responder = await startDnsResponder({ host: tls.dnsHost, port: tls.dnsPort, domain, challenges });
  cleanup.add(responder.close);
  ports.dns = responder.port;
}
