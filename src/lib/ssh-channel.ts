import { Duplex } from 'node:stream';
import type { Channel } from 'ssh2';

/** An ssh2 channel as a stream that behaves like others: destroying it ends it, and it says when it has closed. */
export function channelStream(channel: Channel): Duplex {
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
