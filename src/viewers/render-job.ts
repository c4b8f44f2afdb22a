import type { TextKind } from './kinds.js';

/** The start of a file, for the rendering thread. */
export interface RenderJob {
  kind: TextKind;
  name: string;
  bytes: Uint8Array;
  encoding: string;
  /** Of the whole file. */
  size: number;
  /** There is more than `bytes`. */
  partial: boolean;
}

export interface Rendered {
  markup: string;
  title?: string;
  description?: string;
  /** The module that brings it to life. */
  script?: string;
  diagrams?: boolean;
}

/** As it is kept, ready to be sent. */
export type Kept = Omit<Rendered, 'markup'> & { shared: Buffer };

/** A character that the end of a partial file cuts in two is left out. */
export function textOf({ bytes, encoding }: RenderJob): string {
  return new TextDecoder(encoding).decode(bytes, { stream: true });
}
