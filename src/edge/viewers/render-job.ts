import type { TextKind } from './file-kinds.js';

/** A request to the rendering thread, with the start of a file. */
export interface RenderJob {
  kind: TextKind;
  name: string;
  bytes: Uint8Array;
  encoding: string;
  /** The size of the whole file. */
  size: number;
  /** Whether the file is longer than `bytes`. */
  partial: boolean;
}

export interface RenderedFile {
  markup: string;
  title?: string;
  description?: string;
  /** The browser script that makes the markup interactive. */
  script?: string;
  diagrams?: boolean;
}

/** A rendered file in its cached form, with the markup encoded and ready to send. */
export type CachedRender = Omit<RenderedFile, 'markup'> & { shared: Buffer };

/** Decodes a job's bytes. A character that is cut in two at the end of a partial file is dropped. */
export function decodeJobText({ bytes, encoding }: RenderJob): string {
  return new TextDecoder(encoding).decode(bytes, { stream: true });
}
