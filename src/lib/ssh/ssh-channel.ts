import { Duplex } from 'node:stream';
import type { Channel } from 'ssh2';

/**
 * Makes a channel enforce its receive window (RFC 4254, section 5.2). ssh2 1.17.0 drops excess data only when the
 * window is exactly 0. A peer could make it negative and then fill the server's memory, so this clamps it at 0. Call
 * this as soon as a channel is open.
 */
export function enforceChannelWindow(channel: Channel): void {
  const { incoming } = channel as unknown as { incoming: { window: number } };
  let { window } = incoming;
  Object.defineProperty(incoming, 'window', {
    get: () => window,
    set(remaining: number) {
      window = Math.max(0, remaining);
    },
  });
}

/**
 * Wraps an ssh2 channel in a standard duplex stream: destroying the stream closes the channel, and the stream closes
 * when the channel does.
 */
export function channelStream(channel: Channel): Duplex {
  enforceChannelWindow(channel);
  const stream = new Duplex({
    read: () => void channel.resume(),
    write: (chunk: Buffer, _, done) => void channel.write(chunk, () => done()),
    final(done) {
      channel.end();
      done();
    },
    destroy(error, done) {
      channel.close();
      channel.resume();
      done(error);
    },
  });
  channel.on('data', (chunk: Buffer) => {
    if (!stream.destroyed && !stream.push(chunk)) channel.pause();
  });
  channel.on('end', () => stream.push(null));
  channel.on('error', (error: Error) => stream.destroy(error));
  channel.on('close', () => (stream.readableEnded ? stream.destroy() : stream.once('end', () => stream.destroy())));
  return stream.on('error', () => {});
}
