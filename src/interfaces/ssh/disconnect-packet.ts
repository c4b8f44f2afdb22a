const DISCONNECT = 1;
const TOO_MANY_CONNECTIONS = 12;
const BLOCK_BYTES = 8;
const MIN_PADDING = 4;

/**
 * Builds everything that is sent to a refused connection: a human-readable line, the SSH version string and a
 * disconnect packet (RFC 4253, sections 6 and 11.1). The text is sent twice because OpenSSH shows only the copy in the
 * packet. The reply is built by hand because ssh2 cannot send custom text, and would start a key exchange first.
 */
export function buildDisconnectReply(text: string): Buffer {
  const description = Buffer.from(text);
  // The fields are, in order: packet length, padding length, message type, reason code, text length, the text, and the
  // length of an empty language tag.
  const size = 4 + 1 + 1 + 4 + 4 + description.length + 4;
  const packet = Buffer.alloc(Math.ceil((size + MIN_PADDING) / BLOCK_BYTES) * BLOCK_BYTES);
  let offset = packet.writeUInt32BE(packet.length - 4);
  offset = packet.writeUInt8(packet.length - size, offset);
  offset = packet.writeUInt8(DISCONNECT, offset);
  offset = packet.writeUInt32BE(TOO_MANY_CONNECTIONS, offset);
  description.copy(packet, packet.writeUInt32BE(description.length, offset));
  return Buffer.concat([Buffer.from(`${text}\r\nSSH-2.0-Berth\r\n`), packet]);
}
