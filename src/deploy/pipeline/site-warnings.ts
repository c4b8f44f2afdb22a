import { startTimeSlice } from '../../lib/async/time-slice.js';
import { quoted } from '../../lib/text/strings.js';
import type { Manifests, WithheldReason } from '../../storage/blobs/manifest.js';

/**
 * The most symbolic links to check for a broken target, since resolving one can take thousands of steps. Further links
 * are served as usual, but never get a warning.
 */
const MAX_LINKS_CHECKED = 1000;
const MAX_NAMES_SHOWN = 10;
const MAX_PROBLEMS_SHOWN = 20;

/** Nobody expects these files to be served, so warning about them on each push would be noise. */
const ROUTINE_DOTFILES = /^\.(git[a-z-]*|DS_Store|editorconfig|vscode|idea|keep|nvmrc|prettier.*|eslint.*)$/;

const EXPLANATIONS: Record<WithheldReason | 'link', string> = {
  hidden: 'Hidden and .env files are not served',
  'lfs-pointer': 'Git LFS pointers are not served; commit the files themselves (git lfs migrate export --everything)',
  submodule: 'Submodules are not fetched; commit their files instead',
  link: 'Links that lead nowhere, in a circle or outside the site are not served',
  'bad-name': 'Names with a backslash, a control character or bytes that are not UTF-8 are not served',
};

/** Lists the files in a release that will not be served, in one warning for each reason. */
export async function unservedWarnings(manifests: Manifests, manifest: string): Promise<string[]> {
  const paths = new Map<string, string[]>(Object.keys(EXPLANATIONS).map((kind) => [kind, []]));
  const timeSlice = startTimeSlice();
  let linksLeft = MAX_LINKS_CHECKED;

  async function search(hash: string, parent: string[]): Promise<void> {
    for (const [name, entry] of await manifests.folder(hash)) {
      if (entry.type === 'file') continue;
      if (timeSlice.isOver()) await timeSlice.next();
      const path = [...parent, name];
      if (entry.type === 'folder' && entry.flagged > 0) await search(entry.hash, path);
      if (entry.type === 'link' && linksLeft-- > 0 && !(await manifests.find(manifest, path)))
        paths.get('link')?.push(path.join('/'));
      if (entry.type === 'withheld' && !ROUTINE_DOTFILES.test(name)) paths.get(entry.reason)?.push(path.join('/'));
    }
  }

  await search(manifest, []);
  return Object.entries(EXPLANATIONS).flatMap(([kind, explanation]) => {
    const found = paths.get(kind) ?? [];
    const more = found.length > MAX_NAMES_SHOWN ? ` and ${found.length - MAX_NAMES_SHOWN} more` : '';
    return found.length > 0
      ? [`${explanation}: ${found.slice(0, MAX_NAMES_SHOWN).map(quoted).join(', ')}${more}.`]
      : [];
  });
}

/** Shortens a list of problems in rule files, and says how many were left out. */
export function truncateProblems(problems: string[]): string[] {
  const more = problems.length - MAX_PROBLEMS_SHOWN;
  return more > 0 ? [...problems.slice(0, MAX_PROBLEMS_SHOWN), `${more} more lines are ignored.`] : problems;
}
