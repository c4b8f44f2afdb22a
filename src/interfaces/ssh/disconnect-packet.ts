const DISCONNECT = 1;
const TOO_MANY_CONNECTIONS = 12;
const BLOCK_BYTES = 8;
const MIN_PADDING = 4;

/**
 * Builds the whole reply to a refused connection: a human-readable line, the version string and a disconnect packet
 * (RFC 4253, sections 6 and 11.1). OpenSSH shows only the packet's text. ssh2 cannot send custom text, and would start
 * a key exchange first.
 */
export function buildDisconnectReply(text: string): Buffer {
  const description = Buffer.from(text);
  // The two lengths, the type, the reason, the text's length, and the length of an empty language tag.
  const size = 4 + 1 + 1 + 4 + 4 + description.length + 4;
  const packet = Buffer.alloc(Math.ceil((size + MIN_PADDING) / BLOCK_BYTES) * BLOCK_BYTES);
  let offset = packet.writeUInt32BE(packet.length - 4);
  offset = packet.writeUInt8(packet.length - size, offset);
  offset = packet.writeUInt8(DISCONNECT, offset);
  offset = packet.writeUInt32BE(TOO_MANY_CONNECTIONS, offset);
  description.copy(packet, packet.writeUInt32BE(description.length, offset));
  return Buffer.concat([Buffer.from(`${text}\r\nSSH-2.0-Berth\r\n`), packet]);
}
