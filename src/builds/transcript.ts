import { formatBytes } from '../lib/units.js';

const LAST_LINES = 40;
/** What a line costs besides its text, so that a flood of empty ones meets the limit too. */
const LINE_OVERHEAD_BYTES = 40;

/** A build's output, up to a limit. Past that only the last lines are held, since they say why it failed. */
export interface Transcript {
  add(line: string): void;
  /** Shows any lines that are being held. */
  flush(): void;
  /** The last lines, shown or not. */
  tail(): string[];
}

/** Only lines that are shown pass through `clean`, so a flood costs little. */
export function createTranscript({
  show,
  clean,
  maxBytes,
}: {
  show(line: string): void;
  clean(line: string): string;
  maxBytes: number;
}): Transcript {
  const tail: string[] = [];
  let room = maxBytes;
  let unshown = 0;
  return {
    tail: () => tail.map(clean),
    add(line) {
      if (tail.push(line) > LAST_LINES) tail.shift();
      const hadRoom = room >= 0;
      room -= Buffer.byteLength(line) + LINE_OVERHEAD_BYTES;
      if (room >= 0) return show(clean(line));
      unshown++;
      if (hadRoom) show(`(The output is past ${formatBytes(maxBytes)}. Only its last lines will follow.)`);
    },
    flush() {
      if (unshown > 0) tail.slice(-unshown).map(clean).forEach(show);
      unshown = 0;
    },
  };
}
