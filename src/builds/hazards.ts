import { quoted } from '../lib/text.js';

const NAMES_KEPT = 5;

/** The paths of things in a source tree that often make a build or an app fail. */
export interface Hazards {
  submodules: string[];
  lfsPointers: string[];
  /** Scripts with Windows line endings or a byte order mark. */
  windowsScripts: string[];
  notExecutable: string[];
}

export function noHazards(): Hazards {
  return { submodules: [], lfsPointers: [], windowsScripts: [], notExecutable: [] };
}

/** Returns warnings about hazards that are worth showing even if the deploy succeeds. */
export function hazardWarnings({ submodules, lfsPointers }: Hazards): string[] {
  const about = (text: string, paths: string[]): string[] =>
    paths.length > 0 ? [`${text}: ${paths.map(quoted).join(', ')}.`] : [];
  return [
    ...about('Submodules are not fetched; commit their files instead', submodules),
    ...about('Git LFS files are only pointers here; commit the files themselves', lfsPointers),
  ];
}

/** Returns hints that may explain a failure. `evidence` is the error message and the last lines of output. */
export function hazardHints({ windowsScripts, notExecutable }: Hazards, evidence: string): string[] {
  const denied = notExecutable.find((path) => evidence.includes(`${path.split('/').at(-1)}: Permission denied`));
  const windows = windowsScripts.filter(
    (path) => evidence.includes(path.split('/').at(-1) ?? '') || /\\r|\^M|not found/.test(evidence),
  );
  return [
    ...windows.map(
      (path) =>
        `${quoted(path)} has Windows line endings (CRLF) or a byte order mark, which break a script. Save it with LF, as plain UTF-8.`,
    ),
    ...(denied ? [`${quoted(denied)} is not executable. To fix it: git update-index --chmod=+x FILE`] : []),
  ];
}

export function noteSubmodule(path: string, { submodules }: Hazards): void {
  if (submodules.length < NAMES_KEPT) submodules.push(path);
}

/** Records any hazards of one file in `hazards`. `firstChunk` is the start of the file's content. */
export function inspectFile(path: string, executable: boolean, first: Buffer, hazards: Hazards): void {
  const start = first.toString('latin1', 0, 500);
  const note = (list: string[]): void =>
    void (list.length < NAMES_KEPT && !path.includes('node_modules/') && list.push(path));
  if (start.startsWith('version https://git-lfs.github.com/spec/v1')) note(hazards.lfsPointers);
  if (
    /^(\xef\xbb\xbf#!|#![^\n]*\r\n)/.test(start) ||
    (path.endsWith('.sh') && /\r\n|^\xef\xbb\xbf|^\xff\xfe/.test(start))
  )
    note(hazards.windowsScripts);
  if (!executable && (start.startsWith('#!') || start.startsWith('\x7fELF') || path.endsWith('.sh')))
    note(hazards.notExecutable);
}
