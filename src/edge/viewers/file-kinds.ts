import { extname } from 'node:path';
import type { FileEntry } from '../../storage/blobs/manifest.js';

/** The kinds of file that are rendered from their text. */
export type TextKind = 'markdown' | 'table' | 'json' | 'text';

/**
 * How a file is shown. A 'page' is HTML, and is served as it is. An 'unknown' file is shown as text if its bytes look
 * like text, and is otherwise offered as a download.
 */
export type FileKind = TextKind | 'image' | 'audio' | 'video' | 'pdf' | 'page' | 'unknown';

const EXTENSIONS: [FileKind, string][] = [
  ['page', 'html htm xhtml'],
  ['markdown', 'md markdown mdown mkd'],
  ['table', 'csv tsv tab'],
  ['json', 'json jsonc geojson webmanifest har'],
  ['image', 'png jpg jpeg gif webp avif svg bmp ico apng'],
  ['audio', 'mp3 wav ogg oga opus flac m4a aac weba'],
  ['video', 'mp4 m4v webm ogv mov'],
  ['pdf', 'pdf'],
];
const KINDS = new Map(
  EXTENSIONS.flatMap(([kind, extensions]) => extensions.split(' ').map((extension) => [extension, kind])),
);

export const extensionOf = (name: string): string => extname(name).slice(1).toLowerCase();

export function fileKindOf(name: string, { text }: Pick<FileEntry, 'text'>): FileKind {
  return KINDS.get(extensionOf(name)) ?? (text ? 'text' : 'unknown');
}
