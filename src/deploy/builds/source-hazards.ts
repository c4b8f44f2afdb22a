import { quoted } from '../../lib/text/strings.js';

const MAX_PATHS_PER_HAZARD = 5;

/** The paths in a source tree that are likely to make a build or an app fail, grouped by the kind of problem. */
export interface SourceHazards {
  submodules: string[];
  lfsPointers: string[];
  /** Scripts with Windows line endings or a byte order mark. */
  windowsScripts: string[];
  notExecutable: string[];
}

export function emptyHazards(): SourceHazards {
  return { submodules: [], lfsPointers: [], windowsScripts: [], notExecutable: [] };
}

/** Returns warnings about hazards that are worth showing even if the deploy succeeds. */
export function hazardWarnings({ submodules, lfsPointers }: SourceHazards): string[] {
  const warning = (text: string, paths: string[]): string[] =>
    paths.length > 0 ? [`${text}: ${paths.map(quoted).join(', ')}.`] : [];
  return [
    ...warning('Submodules are not fetched; commit their files instead', submodules),
    ...warning('Git LFS files are only pointers here; commit the files themselves', lfsPointers),
  ];
}

/** Returns hints that may explain a failure. `evidence` is the error message and the last lines of output. */
export function hazardHints({ windowsScripts, notExecutable }: SourceHazards, evidence: string): string[] {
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

export function recordSubmodule(path: string, { submodules }: SourceHazards): void {
  if (submodules.length < MAX_PATHS_PER_HAZARD) submodules.push(path);
}

/** Records any hazards of one file in `hazards`. `firstChunk` is the start of the file's content. */
export function recordFileHazards(path: string, executable: boolean, firstChunk: Buffer, hazards: SourceHazards): void {
  const start = firstChunk.toString('latin1', 0, 500);
  const record = (list: string[]): void =>
    void (list.length < MAX_PATHS_PER_HAZARD && !path.includes('node_modules/') && list.push(path));
  if (start.startsWith('version https://git-lfs.github.com/spec/v1')) record(hazards.lfsPointers);
  if (
    /^(\xef\xbb\xbf#!|#![^\n]*\r\n)/.test(start) ||
    (path.endsWith('.sh') && /\r\n|^\xef\xbb\xbf|^\xff\xfe/.test(start))
  )
    record(hazards.windowsScripts);
  if (!executable && (start.startsWith('#!') || start.startsWith('\x7fELF') || path.endsWith('.sh')))
    record(hazards.notExecutable);
}
