/**
 * HAProxy's PROXY protocol, versions 1 and 2: the header in which a TCP load balancer gives the original client's
 * address.
 */
import { isIP, type Socket, SocketAddress } from 'node:net';
import { createNetworkMatcher, type Network, remoteAddressOf } from './ip-addresses.js';

const V1_SIGNATURE = Buffer.from('PROXY ');
const V2_SIGNATURE = Buffer.from('\r\n\r\n\0\r\nQUIT\n');
const MAX_TEXT_BYTES = 107;
const MAX_BINARY_BYTES = 4096;
const TIMEOUT_MS = 10_000;
/** The size of an address, by the version 2 family byte: 0x11 is TCP over IPv4, and 0x21 is TCP over IPv6. */
const ADDRESS_BYTES: Record<number, number> = { 17: 4, 33: 16 };

/** A parsed header. If it has no source, the connection is the load balancer's own, such as a health check. */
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
  const isValid = kind === `TCP${isIP(address) || '?'}` && /^\d{1,5}$/.test(port);
  return isValid ? { length: end + 2, source: { address, port: Number(port) } } : 'bad';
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

/** Parses a header at the start of `bytes`. Returns 'short' if more bytes are needed, and 'bad' if it is invalid. */
export function parseProxyHeader(bytes: Buffer): Parsed {
  const startsWith = (signature: Buffer): boolean =>
    bytes.subarray(0, signature.length).equals(signature.subarray(0, bytes.length));
  if (startsWith(V1_SIGNATURE)) return parseText(bytes);
  return startsWith(V2_SIGNATURE) ? parseBinary(bytes) : 'bad';
}

export function proxyHeaderFor(socket: Socket): string {
  const address = remoteAddressOf(socket);
  return `PROXY TCP${isIP(address)} ${address} ${address} ${socket.remotePort} ${socket.localPort}\r\n`;
}

/**
 * Makes a socket report `source` as its remote address. This patches Node's internal handle, because both the socket
 * and any TLS socket on top of it read the address from there.
 */
function setPeer(socket: Socket, source: NonNullable<ProxyHeader['source']>): void {
  const peer = { ...source, family: `IPv${isIP(source.address)}` };
  const internals = socket as unknown as { _handle: object; _peername: object };
  internals._peername = peer;
  Object.assign(internals._handle, { getpeername: (into: object) => Object.assign(into, peer) && 0 });
}

/**
 * Reads a socket's PROXY header, and then calls `onConnection` with the socket, which now reports the original client's
 * address. Closes the connection if the header is invalid or does not arrive in time.
 */
export function afterProxyHeader(socket: Socket, onConnection: (socket: Socket) => void): void {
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
    // Wait a tick before passing the socket on, because a stream notices only then that its 'readable' listener was
    // removed.
    process.nextTick(() => socket.destroyed || onConnection(socket));
  }
  socket.on('error', hangUp).on('end', hangUp).on('readable', read);
  socket.once('close', () => clearTimeout(timer));
}

/** Wraps a connection listener so that it requires a PROXY header from `balancers`, and reads none from anyone else. */
export function withProxyProtocol(
  balancers: Network[],
  onConnection: (socket: Socket) => void,
): (socket: Socket) => void {
  if (balancers.length === 0) return onConnection;
  const isBalancer = createNetworkMatcher(balancers);
  return (socket) =>
    isBalancer(remoteAddressOf(socket)) ? afterProxyHeader(socket, onConnection) : onConnection(socket);
}
