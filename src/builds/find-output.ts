import { BerthError } from '../lib/errors.js';
import { quoted } from '../lib/text.js';
import type { Shell } from './shell.js';

/** Where tools usually put a finished site, most likely first. */
export const USUAL_FOLDERS = ['dist', 'build', '_site', 'out', 'public', 'site', 'www', 'html', 'docs'];
const NOT_OUTPUT = ['node_modules', '.venv', '.yarn', '.cache', '.next', '.nuxt', '.svelte-kit', 'coverage'];

const BUILD_BEGAN = '/run/build-began';

/**
 * Run this before the build command, so that the files it writes can be identified. The pause allows for coarse file
 * timestamps.
 */
export const MARK_START = `touch ${BUILD_BEGAN}; sleep 0.02`;

/**
 * Lists the folders that contain an index.html. Each line is 'new' (written by this build) or 'old', a space, and the
 * folder.
 */
const LIST = `find . -maxdepth 5 \\( ${NOT_OUTPUT.map((name) => `-name ${name}`).join(' -o ')} \\) -prune -o -name index.html \\
  \\( -cnewer ${BUILD_BEGAN} -printf '%d new %h\\n' -o -printf '%d old %h\\n' \\) | sort -n | cut -d ' ' -f 2- | sed -n 1,1000p`;

/**
 * Picks the output folder: the one with the shallowest index.html that the build wrote. If it wrote none, it only added
 * to its source, so an existing index.html is used.
 */
export function chooseOutput(lines: string[]): string | undefined {
  const folders = (age: string): string[] =>
    lines.filter((line) => line.startsWith(`${age} .`)).map((line) => line.slice(4).replace(/^\.\//, ''));
  const depth = (path: string): number => (path === '.' ? 0 : path.split('/').length);
  const rank = (path: string): number =>
    USUAL_FOLDERS.indexOf(path.split('/')[0] ?? '') + 1 || USUAL_FOLDERS.length + 1;
  const written = folders('new');
  const above = (path: string): boolean =>
    written.some((other) => other !== path && (other === '.' || path.startsWith(`${other}/`)));
  const [best] = written.filter((path) => !above(path)).sort((a, b) => rank(a) - rank(b) || depth(a) - depth(b));
  return best ?? ['.', ...USUAL_FOLDERS].find((usual) => folders('old').includes(usual));
}

/** Finds the folder that holds the built site. Throws if there is no index.html to serve. */
export async function findOutput(shell: Shell): Promise<string> {
  const lines: string[] = [];
  await shell.run(LIST, (line) => lines.length < 1000 && lines.push(line));
  const folder = chooseOutput(lines);
  if (folder !== undefined) return folder;
  throw new BerthError({
    code: 'nothing_to_serve',
    message: 'The build succeeded, but wrote no index.html.',
    fix: `If it made a site, name its folder in berth.json: {"output": "dist"}. If it made a server, add a 'start' script or a Procfile.`,
  });
}

export function noSuchOutput(folder: string): BerthError {
  return new BerthError({
    code: 'nothing_to_serve',
    message: `The build left no folder ${quoted(folder)} inside the project.`,
    fix: 'Correct "output" in berth.json, or remove it to detect the folder automatically.',
  });
}
