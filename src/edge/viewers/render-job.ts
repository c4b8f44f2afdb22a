import type { TextKind } from './file-kinds.js';

/** A file for the rendering thread to turn into HTML. `bytes` is the file's content, cut short if the file is large. */
export interface RenderJob {
  kind: TextKind;
  name: string;
  bytes: Uint8Array;
  encoding: string;
  /** The size of the whole file. */
  size: number;
  /** True if `bytes` holds only the start of the file. */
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

/**
 * A rendered file in its cached form. `shared` is the markup as UTF-8, which every response sends without copying it.
 */
export type CachedRender = Omit<RenderedFile, 'markup'> & { shared: Buffer };

/** Decodes a job's bytes. A character that is cut in two at the end of a partial file is dropped. */
export function decodeJobText({ bytes, encoding }: RenderJob): string {
  return new TextDecoder(encoding).decode(bytes, { stream: true });
}
