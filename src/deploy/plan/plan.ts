import { quote } from 'shlex';
import type { App } from '../apps/apps.js';
import type { ObjectReader, TreeItem } from '../git/object-reader.js';
import { BerthError } from '../lib/errors.js';
import { decodeText, nearest, quoted } from '../lib/text.js';

/** Where tools usually put a finished site, most likely first. */
const USUAL_FOLDERS = ['dist', 'build', '_site', 'out', 'public', 'site', 'www', 'html', 'docs'];
const MAX_FOLDERS_SEARCHED = 200;
const MAX_SETTINGS_BYTES = 1e6;

export interface Plan {
  /** The git tree to serve. */
  tree: string;
  warnings: string[];
}

const has = (items: TreeItem[], name: string): boolean =>
  items.some((item) => item.name === name && item.kind !== 'folder');

async function readText(reader: ObjectReader, items: TreeItem[], name: string): Promise<string> {
  const item = items.find((each) => each.name === name && each.kind === 'file');
  const object = item && (await reader.open(item.oid));
  return object && object.size <= MAX_SETTINGS_BYTES ? decodeText(await object.content()) : '';
}

function hasBuildScript(packageJson: string): boolean {
  try {
    return typeof JSON.parse(packageJson).scripts.build === 'string';
  } catch {
    return false;
  }
}

/** The shallowest folder that holds an index.html. */
async function findSiteFolder(reader: ObjectReader, top: TreeItem[]): Promise<string | undefined> {
  const rank = ({ name }: TreeItem): number => USUAL_FOLDERS.indexOf(name) + 1 || USUAL_FOLDERS.length + 1;
  const inside = (items: TreeItem[], prefix: string): { path: string; oid: string }[] =>
    items
      .filter((item) => item.kind === 'folder' && !item.name.startsWith('.') && item.name !== 'node_modules')
      .sort((a, b) => rank(a) - rank(b))
      .map((item) => ({ path: prefix + item.name, oid: item.oid }));
  const queue = inside(top, '').slice(0, MAX_FOLDERS_SEARCHED);
  for (const { path, oid } of queue) {
    const items = await reader.tree(oid);
    if (has(items, 'index.html')) return path;
    queue.push(...inside(items, `${path}/`).slice(0, MAX_FOLDERS_SEARCHED - queue.length));
  }
  return undefined;
}

async function descend(reader: ObjectReader, app: App, tree: string): Promise<string> {
  let here = tree;
  for (const name of app.dir.split('/').filter((each) => each !== '' && each !== '.')) {
    const folders = (await reader.tree(here)).filter((item) => item.kind === 'folder');
    const found = folders.find((item) => item.name === name);
    if (!found) {
      const close = nearest(
        name,
        folders.map((item) => item.name),
      );
      throw new BerthError({
        code: 'nothing_to_serve',
        message: `${app.name} is set to serve the folder ${quoted(app.dir)}, which ${quoted(app.branch ?? '')} does not have.${close ? ` Did you mean ${quoted(close)}?` : ''}`,
        fix: 'Commit that folder (is it in .gitignore?), or name another',
        command: `set ${app.name} dir=FOLDER`,
      });
    }
    here = found.oid;
  }
  return here;
}

/** `problem` has no full stop. */
async function refusal(
  reader: ObjectReader,
  app: App,
  top: TreeItem[],
  problem: string,
  otherwise: string,
): Promise<BerthError> {
  const folder = (await findSiteFolder(reader, top)) ?? (has(top, 'index.html') ? '.' : undefined);
  if (!folder) return new BerthError({ code: 'nothing_to_serve', message: `${problem}.`, fix: otherwise });
  return new BerthError({
    code: 'nothing_to_serve',
    message: `${problem}, but ${folder === '.' ? '' : `${folder}/`}index.html exists.`,
    fix: folder === '.' ? 'To serve the files as they are' : 'To serve that folder',
    // Quoted twice: the user's shell takes off one layer before ssh sends the line.
    command: `set ${app.name} ${quote(quote(`dir=${folder}`))}`,
  });
}

/** Works out which part of a commit's tree is the site, or says why none is. */
export async function planSite(reader: ObjectReader, app: App, commitTree: string): Promise<Plan> {
  const top = await reader.tree(commitTree);
  const branch = quoted(app.branch ?? '');
  if (app.dir === '' && (has(top, 'Procfile') || hasBuildScript(await readText(reader, top, 'package.json')))) {
    const problem = `${branch} has a ${has(top, 'Procfile') ? 'Procfile' : 'build script'}, and this server runs neither builds nor processes`;
    throw await refusal(reader, app, top, problem, 'Build the site yourself, commit the result, and push again.');
  }

  const tree = await descend(reader, app, commitTree);
  const items = tree === commitTree ? top : await reader.tree(tree);
  if (!has(items, 'index.html') && !has(items, '_redirects')) {
    const where = tree === commitTree ? `at the top of ${branch}` : `in the folder ${quoted(app.dir)}`;
    const almost = items.find((item) => /^index\.html?$/i.test(item.name) && item.kind === 'file');
    const fix = almost ? `Rename ${almost.name} to index.html, and deploy again.` : 'Add one, and deploy again.';
    throw await refusal(reader, app, top, `No index.html ${where}`, fix);
  }

  const warnings: string[] = [];
  if (/^[^#\n]*\sexport-ignore\b/m.test(await readText(reader, top, '.gitattributes'))) {
    warnings.push('export-ignore in .gitattributes has no effect here: committed files are served.');
  }
  if (has(top, 'netlify.toml')) warnings.push('netlify.toml is not read: put its rules in _redirects and _headers.');
  for (const name of ['_redirects', '_headers']) {
    if (has(items, `${name}.txt`))
      warnings.push(`${name}.txt is served as a file. To use its rules, rename it to ${name}.`);
  }
  return { tree, warnings };
}
