import { BerthError } from '../../lib/errors.js';
import { closestMatch, decodeText, decodeUnicode, pathSegments, quoted } from '../../lib/text/strings.js';
import { formatBytes } from '../../lib/text/units.js';
import type { ObjectReader, TreeItem } from '../../storage/git/object-reader.js';

const MAX_SETTINGS_BYTES = 1e6;
/** JSON files have a lower limit, because parsing one blocks the event loop. */
const MAX_JSON_BYTES = 100_000;
const HEAD_BYTES = 4096;
const MAX_SUGGESTION_CANDIDATES = 500;

/** A read-only view of one folder of a commit. */
export interface Project {
  reader: ObjectReader;
  tree: string;
  /** The folder's path from the repository's root. It is '' for the root itself. */
  path: string;
  items: TreeItem[];
  /** Returns true if the folder has a file or a link with this name. */
  has(name: string): boolean;
  hasFolder(name: string): boolean;
  /** Reads a settings file. Resolves to undefined if there is none. */
  readText(name: string): Promise<string | undefined>;
  /** Reads the first few kilobytes of a file of any size. */
  readHead(name: string): Promise<string>;
  /**
   * Opens a subfolder. If there is none, throws the error that `missing` returns. `missing` should append `hint` to its
   * message: it is a full stop, followed by a suggestion if a folder has a similar name.
   */
  descend(path: string, missing: (hint: string) => BerthError): Promise<Project>;
}

export function badProjectError(message: string, fix: string): BerthError {
  return new BerthError({ code: 'bad_project', message, fix });
}

export async function openProject(reader: ObjectReader, tree: string, path = ''): Promise<Project> {
  const items = await reader.tree(tree);
  const file = (name: string): TreeItem | undefined => items.find((item) => item.name === name && item.kind === 'file');
  const project: Project = {
    reader,
    tree,
    path,
    items,
    has: (name) => items.some((item) => item.name === name && (item.kind === 'file' || item.kind === 'link')),
    hasFolder: (name) => items.some((item) => item.name === name && item.kind === 'folder'),
    async readText(name) {
      const item = file(name);
      if (!item && project.has(name)) throw badProjectError(`${name} is a link.`, 'Commit the file itself there.');
      const object = item && (await reader.open(item.oid));
      if (!object) return undefined;
      const decode = /^Procfile$|\.json$/.test(name) ? decodeUnicode : decodeText;
      const maxBytes = name.endsWith('.json') ? MAX_JSON_BYTES : MAX_SETTINGS_BYTES;
      if (object.size <= maxBytes) return decode(await object.content(), name);
      throw badProjectError(`${name} is larger than ${formatBytes(maxBytes)}, which is the limit.`, 'Shorten it.');
    },
    async readHead(name) {
      const item = file(name);
      let text = '';
      for await (const chunk of (item && (await reader.open(item.oid)))?.chunks() ?? []) {
        text += chunk.toString('latin1', 0, HEAD_BYTES);
        if (text.length >= HEAD_BYTES) break;
      }
      return text;
    },
    async descend(inner, missing) {
      let current = project;
      for (const name of pathSegments(inner)) {
        const folders = current.items.filter((item) => item.kind === 'folder');
        const found = folders.find((item) => item.name === name);
        const suggestion = found
          ? undefined
          : closestMatch(
              name,
              folders.slice(0, MAX_SUGGESTION_CANDIDATES).map((item) => item.name),
            );
        if (!found) throw missing(suggestion ? `. Did you mean ${quoted(suggestion)}?` : '.');
        current = await openProject(reader, found.oid, current.path ? `${current.path}/${name}` : name);
      }
      return current;
    },
  };
  return project;
}
