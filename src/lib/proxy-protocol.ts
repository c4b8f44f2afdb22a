/* The header in which a TCP balancer says whose connection it is passing on: versions 1 and 2 of HAProxy's protocol. */
import { isIP, type Socket, SocketAddress } from 'node:net';
import { type Network, peerOf, within } from './networks.js';

const TEXT = Buffer.from('PROXY ');
const BINARY = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const MAX_TEXT_BYTES = 107;
const MAX_BINARY_BYTES = 4096;
const TIMEOUT_MS = 10_000;
/** By the byte that says TCP over IPv4, or over IPv6. */
const ADDRESS_BYTES: Record<number, number> = { 17: 4, 33: 16 };

/** With no source, the connection is the balancer's own. */
export interface ProxyHeader {
  length: number;
  source?: { address: string; port: number };
}

type Parsed = ProxyHeader | 'short' | 'bad';

function parseText(bytes: Buffer): Parsed {
  const end = bytes.subarray(0, MAX_TEXT_BYTES).indexOf('\r\n');
  if (end < 0) return bytes.length < MAX_TEXT_BYTES ? 'short' : 'bad';
  const [, kind, address = '', , port = ''] = bytes.toString('latin1', 0, end).split(' ');
  if (kind === 'UNKNOWN') return { length: end + 2 };
  const good = kind === `TCP${isIP(address) || '?'}` && /^\d{1,5}$/.test(port);
  return good ? { length: end + 2, source: { address, port: Number(port) } } : 'bad';
}

function parseBinary(bytes: Buffer): Parsed {
  if (bytes.length < 16) return 'short';
  const [command, size, length] = [bytes[12], ADDRESS_BYTES[bytes[13] ?? 0], 16 + bytes.readUInt16BE(14)];
  if ((command !== 0x20 && command !== 0x21) || length > MAX_BINARY_BYTES) return 'bad';
  if (bytes.length < length) return 'short';
  if (command === 0x20 || !size) return { length };
  if (length < 16 + 2 * size + 4) return 'bad';
  const raw = bytes.subarray(16, 16 + size);
  const address =
    size === 4
      ? raw.join('.')
      : new SocketAddress({ family: 'ipv6', address: raw.toString('hex').replace(/.{4}(?!$)/g, '$&:') }).address;
  return { length, source: { address, port: bytes.readUInt16BE(16 + 2 * size) } };
}

/** 'short' asks for more bytes. */
export function parseProxyHeader(bytes: Buffer): Parsed {
  const begins = (mark: Buffer): boolean => bytes.subarray(0, mark.length).equals(mark.subarray(0, bytes.length));
  if (begins(TEXT)) return parseText(bytes);
  return begins(BINARY) ? parseBinary(bytes) : 'bad';
}

export function proxyHeaderFor(socket: Socket): string {
  const address = peerOf(socket);
  return `PROXY TCP${isIP(address)} ${address} ${address} ${socket.remotePort} ${socket.localPort}\r\n`;
}

/** Node asks the handle who the peer is, and so does a TLS socket that is laid over this one. */
function setPeer(socket: Socket, source: NonNullable<ProxyHeader['source']>): void {
  const peer = { ...source, family: `IPv${isIP(source.address)}` };
  const internals = socket as unknown as { _handle: object; _peername: object };
  internals._peername = peer;
  Object.assign(internals._handle, { getpeername: (into: object) => Object.assign(into, peer) && 0 });
}

/** Reads the header, and then calls `take` with the socket as if it were the client's own. Without a good one it hangs up. */
export function afterProxyHeader(socket: Socket, take: (socket: Socket) => void): void {
  const hangUp = (): void => void socket.destroy();
  const timer = setTimeout(hangUp, TIMEOUT_MS).unref();
  let bytes = Buffer.alloc(0);

  function read(): void {
    bytes = Buffer.concat([bytes, socket.read() ?? Buffer.alloc(0)]);
    const header = parseProxyHeader(bytes);
    if (header === 'bad') hangUp();
    if (typeof header === 'string' || socket.destroyed) return;
    clearTimeout(timer);
    socket.off('readable', read).off('end', hangUp);
    if (header.source) setPeer(socket, header.source);
    if (bytes.length > header.length) socket.unshift(bytes.subarray(header.length));
    // A stream notices only in the next tick that its reader has gone.
    process.nextTick(() => socket.destroyed || take(socket));
  }
  socket.on('error', hangUp).on('end', hangUp).on('readable', read);
  socket.once('close', () => clearTimeout(timer));
}

/** A connection listener that expects the header from `balancers`, and from nobody else. */
export function behind(balancers: Network[], take: (socket: Socket) => void): (socket: Socket) => void {
  if (balancers.length === 0) return take;
  const isBalancer = within(balancers);
  return (socket) => (isBalancer(peerOf(socket)) ? afterProxyHeader(socket, take) : take(socket));
}
