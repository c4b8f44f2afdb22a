import { formatBytes } from '../../lib/text/units.js';

const TAIL_LINES = 40;
/** A fixed cost added to each line, so that a flood of empty lines also reaches the limit. */
const LINE_OVERHEAD_BYTES = 40;

/**
 * Shows a build's output to the user, up to a size limit. Past the limit, only the last lines are kept to be shown at
 * the end, since they usually explain a failure.
 */
export interface Transcript {
  add(line: string): void;
  /** Shows the retained lines that have not been shown yet. */
  flush(): void;
  /** Returns the last lines, whether or not they were shown. */
  tail(): string[];
}

/**
 * Creates a transcript. `sanitize` is called only for lines that are shown or returned by `tail`, so output past the
 * limit costs little to process.
 */
export function createTranscript({
  show,
  sanitize,
  maxBytes,
}: {
  show(line: string): void;
  sanitize(line: string): string;
  maxBytes: number;
}): Transcript {
  const tail: string[] = [];
  let remainingBytes = maxBytes;
  let unshown = 0;
  return {
    tail: () => tail.map(sanitize),
    add(line) {
      if (tail.push(line) > TAIL_LINES) tail.shift();
      const wasWithinLimit = remainingBytes >= 0;
      remainingBytes -= Buffer.byteLength(line) + LINE_OVERHEAD_BYTES;
      if (remainingBytes >= 0) return show(sanitize(line));
      unshown++;
      if (wasWithinLimit) show(`(The output is past ${formatBytes(maxBytes)}. Only its last lines will follow.)`);
    },
    flush() {
      if (unshown > 0) tail.slice(-unshown).map(sanitize).forEach(show);
      unshown = 0;
    },
  };
}
