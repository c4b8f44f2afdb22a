import { createRequire } from 'node:module';
import type { Connection, ServerChannel } from 'ssh2';

/** Workarounds that use private parts of ssh2 1.17.0. Check them against any new version. */

const EXT_INFO = 7;
const USERAUTH_BANNER = 53;

interface Ssh2Protocol {
  _kex: { remoteExtInfoEnabled: boolean };
  _kexinit: unknown;
  _onHandshakeComplete(...details: unknown[]): void;
  _packetRW: { write: { allocStart: number; alloc(size: number): Buffer; finalize(packet: Buffer): Buffer } };
}

const { sendPacket } = createRequire(import.meta.url)('ssh2/lib/protocol/utils.js') as {
  sendPacket(protocol: Ssh2Protocol, packet: Buffer): void;
};

const protocolOf = (connection: Connection): Ssh2Protocol =>
  (connection as unknown as { _protocol: Ssh2Protocol })._protocol;

function uint32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeUInt32BE(value);
  return bytes;
}

function sshString(text: string): Buffer {
  return Buffer.concat([uint32(Buffer.byteLength(text)), Buffer.from(text)]);
}

function send(connection: Connection, type: number, ...parts: Buffer[]): void {
  const protocol = protocolOf(connection);
  const payload = Buffer.concat([Buffer.of(type), ...parts]);
  const writer = protocol._packetRW.write;
  const packet = writer.alloc(payload.length);
  payload.copy(packet, writer.allocStart);
  sendPacket(protocol, writer.finalize(packet));
}

/**
 * Tells the client which signature algorithms are accepted, by sending the `server-sig-algs` extension (RFC 8308) in
 * place of ssh2's own. ssh2's list runs two names together, which hides P-521 and rsa-sha2-512 from clients
 * (https://github.com/mscdex/ssh2/pull/1485).
 */
export function advertiseSignatures(connection: Connection, algorithms: string[]): void {
  const protocol = protocolOf(connection);
  const original = protocol._onHandshakeComplete;
  protocol._onHandshakeComplete = (...details) => {
    const wanted = protocol._kex.remoteExtInfoEnabled;
    protocol._kex.remoteExtInfoEnabled = false;
    protocol._onHandshakeComplete = original;
    original.apply(protocol, details);
    if (wanted) send(connection, EXT_INFO, uint32(1), sshString('server-sig-algs'), sshString(algorithms.join(',')));
  };
}

/** Shows text to a client that is signing in. ssh2 itself can only send one fixed banner to everybody. */
export function sendBanner(connection: Connection, text: string): void {
  send(connection, USERAUTH_BANNER, sshString(text), sshString(''));
}

/** Whether a key exchange is in progress. During one, ssh2 queues all writes without limit. */
export function isExchangingKeys(connection: Connection): boolean {
  return protocolOf(connection)._kexinit !== undefined;
}

/**
 * Makes ssh2 forget a channel's completed write. If a write had to wait for the client to make room, ssh2 keeps its
 * data afterwards, and sends it a second time when the other stream (stdout or stderr) next has to wait.
 */
export function clearStalledWrite(channel: ServerChannel): void {
  Object.assign(channel, { _chunk: undefined, _chunkcb: undefined, _chunkErr: undefined, _chunkcbErr: undefined });
}
