import type { Duplex } from 'node:stream';
import type { Connection, ServerChannel } from 'ssh2';
import { enforceChannelWindow } from '../../lib/ssh/ssh-channel.js';
import { createChannelOutput } from './channel-output.js';

/**
 * Relays between a client's port-forwarding channel and a connection into a machine. Resolves when both have closed.
 */
export async function relayPortForward(
  channel: ServerChannel,
  guest: Duplex,
  via: { connection: Connection; socket: Duplex },
): Promise<void> {
  enforceChannelWindow(channel);
  const closed = new AbortController();
  const output = createChannelOutput({ ...via, channel, closed: closed.signal });
  const close = (): void => {
    closed.abort();
    guest.destroy();
  };
  // When the client closes the channel, finish delivering its data to the machine before closing that side.
  const closeAfterSending = (): void => (guest.writableFinished ? close() : void guest.once('finish', close).end());
  via.socket.once('close', close);
  channel.on('error', close).on('close', closeAfterSending).pipe(guest);
  try {
    for await (const chunk of guest.iterator({ destroyOnReturn: false })) await output.write('stdout', chunk);
  } catch {
    // An error here means that one side disconnected, which is the normal end of a forwarded connection.
  }
  via.socket.off('close', close);
  channel.unpipe(guest).resume().end();
  close();
}
