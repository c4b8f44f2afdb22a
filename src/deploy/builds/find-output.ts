import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { BuildShell } from './build-shell.js';

/** Where tools usually put a finished site, most likely first. */
export const COMMON_OUTPUT_FOLDERS = ['dist', 'build', '_site', 'out', 'public', 'site', 'www', 'html', 'docs'];
const IGNORED_FOLDERS = ['node_modules', '.venv', '.yarn', '.cache', '.next', '.nuxt', '.svelte-kit', 'coverage'];

const BUILD_START_MARKER = '/run/build-began';

/**
 * A script to run before the build command. It creates a marker file, so that any newer file is known to come from the
 * build. It then pauses, because file timestamps are coarse and a file written at once might not appear newer.
 */
export const MARK_BUILD_START_SCRIPT = `touch ${BUILD_START_MARKER}; sleep 0.02`;

/**
 * Lists the folders that contain an index.html. Each line is 'new' (written by this build) or 'old', a space, and the
 * folder.
 */
const LIST_INDEX_FOLDERS_SCRIPT = `find . -maxdepth 5 \\( ${IGNORED_FOLDERS.map((name) => `-name ${name}`).join(' -o ')} \\) -prune -o -name index.html \\
  \\( -cnewer ${BUILD_START_MARKER} -printf '%d new %h\\n' -o -printf '%d old %h\\n' \\) | sort -n | cut -d ' ' -f 2- | sed -n 1,1000p`;

/**
 * Picks the folder to serve from the lines of `LIST_INDEX_FOLDERS_SCRIPT`. Among the outermost folders where the build
 * wrote an index.html, it prefers a common output folder, then the shallowest. If the build wrote no index.html, it
 * probably only generated assets, so a folder with an existing one is used.
 */
export function chooseOutput(lines: string[]): string | undefined {
  const folders = (age: string): string[] =>
    lines.filter((line) => line.startsWith(`${age} .`)).map((line) => line.slice(4).replace(/^\.\//, ''));
  const depth = (path: string): number => (path === '.' ? 0 : path.split('/').length);
  const rank = (path: string): number =>
    COMMON_OUTPUT_FOLDERS.indexOf(path.split('/')[0] ?? '') + 1 || COMMON_OUTPUT_FOLDERS.length + 1;
  const written = folders('new');
  const hasWrittenAncestor = (path: string): boolean =>
    written.some((other) => other !== path && (other === '.' || path.startsWith(`${other}/`)));
  const [best] = written
    .filter((path) => !hasWrittenAncestor(path))
    .sort((a, b) => rank(a) - rank(b) || depth(a) - depth(b));
  return best ?? ['.', ...COMMON_OUTPUT_FOLDERS].find((candidate) => folders('old').includes(candidate));
}

/** Finds the folder that holds the built site. Throws if there is no index.html to serve. */
export async function findOutput(shell: BuildShell): Promise<string> {
  const lines: string[] = [];
  await shell.run(LIST_INDEX_FOLDERS_SCRIPT, (line) => lines.length < 1000 && lines.push(line));
  const folder = chooseOutput(lines);
  if (folder !== undefined) return folder;
  throw new BerthError({
    code: 'nothing_to_serve',
    message: 'The build succeeded, but wrote no index.html.',
    fix: `If it made a site, name its folder in berth.json: {"output": "dist"}. If it made a server, add a 'start' script or a Procfile.`,
  });
}

export function missingOutputError(folder: string): BerthError {
  return new BerthError({
    code: 'nothing_to_serve',
    message: `The build left no folder ${quoted(folder)} inside the project.`,
    fix: 'Correct "output" in berth.json, or remove it to detect the folder automatically.',
  });
}
