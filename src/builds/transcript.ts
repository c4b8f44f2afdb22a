import { formatBytes } from '../lib/units.js';

const LAST_LINES = 40;
/** A fixed cost added to each line, so that a flood of empty lines also reaches the limit. */
const LINE_OVERHEAD_BYTES = 40;

/**
 * Shows a build's output, up to a size limit. Past the limit only the last lines are retained, since they explain a
 * failure.
 */
export interface Transcript {
  add(line: string): void;
  /** Shows the retained lines that have not been shown yet. */
  flush(): void;
  /** Returns the last lines, whether or not they were shown. */
  tail(): string[];
}

/**
 * Creates a transcript. Only lines that are shown or read back pass through `sanitize`, so a flood of output is cheap.
 */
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
