import { Duplex } from 'node:stream';
import type { Channel } from 'ssh2';

/**
 * ssh2 1.17.0 drops what a peer sends beyond its window only if that is exactly 0. One that oversteps makes it negative,
 * and could then fill the memory. Call this as soon as a channel is open.
 */
export function holdToWindow(channel: Channel): void {
  const { incoming } = channel as unknown as { incoming: { window: number } };
  let { window } = incoming;
  Object.defineProperty(incoming, 'window', {
    get: () => window,
    set(left: number) {
      window = Math.max(0, left);
    },
  });
}

/** An ssh2 channel as a stream that behaves like others: destroying it ends it, and it says when it has closed. */
export function channelStream(channel: Channel): Duplex {
  holdToWindow(channel);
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
