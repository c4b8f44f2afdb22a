import { readFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import type { Config } from '../../config/config.js';
import { BerthError, errorCode, UsageError } from '../../lib/errors.js';
import { ifPresent } from '../../lib/fs/files.js';
import { runTool } from '../../lib/process/child-process.js';
import type { SystemUser } from '../../lib/process/system-user.js';

const TCP_LISTEN_STATE = '0A';
const ACME_DNS = 'acme-dns';

/** Tries to bind a port, and resolves to the error code if that fails. */
function tryBind(host: string, port: number): Promise<string | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy());
    server.on('error', (error) => resolve(errorCode(error)));
    server.listen({ host, port }, () => server.close(() => resolve(undefined)));
  });
}

async function uidsListeningOn(port: number): Promise<number[]> {
  const tables = await Promise.all(['tcp', 'tcp6'].map((name) => ifPresent(readFile(`/proc/net/${name}`, 'utf8'))));
  return tables
    .flatMap((table) => table?.split('\n') ?? [])
    .map((line) => line.trim().split(/\s+/))
    .filter(([, local = '', , state]) => state === TCP_LISTEN_STATE && Number.parseInt(local.slice(-4), 16) === port)
    .map((fields) => Number(fields[7]));
}

async function programListeningOn(port: number): Promise<string> {
  const listed = await runTool('ss', ['-Hltnp', `sport = :${port}`]).catch(() => '');
  return /users:\(\("([^"]+)"/.exec(listed)?.[1] ?? 'another program';
}

function portConflictFix(kind: string, port: number): string {
  if (port === 22)
    return "Move the host's own SSH first, as docs/public-server.md describes, or leave Berth's on 2222.";
  // systemd-resolved listens on port 53 of a loopback address, and the host needs it.
  if (kind === ACME_DNS)
    return `Give --${ACME_DNS}-host this host's public address, so that Berth listens on that one alone.`;
  return `Stop and disable that, or choose another port with --${kind}-port.`;
}

/** Throws unless each port is free or already belongs to the service. */
export async function checkPorts(config: Config, user: SystemUser | undefined): Promise<void> {
  const chosen = Object.entries({ ...config.ports, [ACME_DNS]: config.tls.dnsPort ?? 0 }).filter(
    ([, port]) => port !== 0,
  );
  for (const [kind, port] of chosen) {
    const [host, hostFlag] = kind === ACME_DNS ? [config.tls.dnsHost, `--${ACME_DNS}-host`] : [config.host, '--host'];
    const [conflicting] = chosen.find(([other, same]) => other !== kind && same === port) ?? [];
    if (conflicting) {
      const message = `--${kind}-port and --${conflicting}-port would both be ${port}.`;
      throw new UsageError({ message, fix: 'Give each a different port.' });
    }

    const failure = await tryBind(host, port);
    if (!failure) continue;
    if (failure !== 'EADDRINUSE') {
      const message = `Cannot listen on ${host} port ${port} (${failure}).`;
      const fix = `Give ${hostFlag} one of this host's addresses, or 0.0.0.0.`;
      throw new BerthError({ code: 'cannot_listen', message, fix });
    }
    if (user && (await uidsListeningOn(port)).every((uid) => uid === user.uid)) continue;
    throw new BerthError({
      code: 'cannot_listen',
      message: `Port ${port} is in use by ${await programListeningOn(port)}.`,
      fix: portConflictFix(kind, port),
    });
  }
}
