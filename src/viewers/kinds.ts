import { extname } from 'node:path';
import type { FileEntry } from '../blobs/manifest.js';

/** Those that are read as text. */
export type TextKind = 'markdown' | 'table' | 'json' | 'text';

/** A 'page' shows itself. An 'unknown' file is text if its bytes turn out to be, and otherwise only a download. */
export type Kind = TextKind | 'image' | 'audio' | 'video' | 'pdf' | 'page' | 'unknown';

const ENDINGS: [Kind, string][] = [
  ['page', 'html htm xhtml'],
  ['markdown', 'md markdown mdown mkd'],
  ['table', 'csv tsv tab'],
  ['json', 'json jsonc geojson webmanifest har'],
  ['image', 'png jpg jpeg gif webp avif svg bmp ico apng'],
  ['audio', 'mp3 wav ogg oga opus flac m4a aac weba'],
  ['video', 'mp4 m4v webm ogv mov'],
  ['pdf', 'pdf'],
];
const KINDS = new Map(ENDINGS.flatMap(([kind, endings]) => endings.split(' ').map((ending) => [ending, kind])));

export const endingOf = (name: string): string => extname(name).slice(1).toLowerCase();

export function kindOf(name: string, { text }: Pick<FileEntry, 'text'>): Kind {
  return KINDS.get(endingOf(name)) ?? (text ? 'text' : 'unknown');
}
