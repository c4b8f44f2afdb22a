import { quote } from 'shlex';
import type { App } from '../../core/apps/apps.js';
import { BerthError, type Problem } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { TreeItem } from '../../storage/git/object-reader.js';
import { COMMON_OUTPUT_FOLDERS } from '../builds/find-output.js';
import type { Project } from './project.js';

const MAX_FOLDERS_SEARCHED = 200;
const PROJECT_MARKERS = ['index.html', 'Procfile', 'package.json', 'requirements.txt', 'hugo.toml'];

/** Files that mark an unsupported kind of project, each with the reason to give. */
const UNSUPPORTED_MARKERS: Record<string, string> = {
  Dockerfile: 'Docker images are not built here',
  Containerfile: 'container images are not built here',
  'compose.yaml': 'Docker is not used here',
  'docker-compose.yml': 'Docker is not used here',
  'go.mod': 'there is no Go here',
  'Cargo.toml': 'there is no Rust here',
  Gemfile: 'there is no Ruby here',
  'composer.json': 'there is no PHP here',
  'index.php': 'there is no PHP here',
  'pom.xml': 'there is no Java here',
  'pyproject.toml': 'Python packages are read only from requirements.txt',
  Pipfile: 'Python packages are read only from requirements.txt',
};

const SUPPORTED_PROJECTS_HELP = [
  'Any of these would work:',
  '  index.html          the files are served as they are',
  "  package.json        with a 'build' script for a site, or a 'start' script for a server",
  '  hugo.toml           a Hugo site',
  '  requirements.txt    beside main.py or app.py',
  '  Procfile            such as "web: node server.js", for Node, Python or a Linux program that you commit',
];

/**
 * Finds the shallowest subfolder that holds one of the `PROJECT_MARKERS` files. Returns its path and that file's name.
 */
async function findDeployableFolder({ reader, items }: Project): Promise<{ path: string; marker: string } | undefined> {
  const rank = ({ name }: TreeItem): number =>
    COMMON_OUTPUT_FOLDERS.indexOf(name) + 1 || COMMON_OUTPUT_FOLDERS.length + 1;
  const subfolders = (all: TreeItem[], prefix: string): { path: string; oid: string }[] =>
    all
      .filter((item) => item.kind === 'folder' && !item.name.startsWith('.') && item.name !== 'node_modules')
      .sort((a, b) => rank(a) - rank(b))
      .map((item) => ({ path: prefix + item.name, oid: item.oid }));
  const queue = subfolders(items, '').slice(0, MAX_FOLDERS_SEARCHED);
  for (const { path, oid } of queue) {
    const children = await reader.tree(oid);
    const marker = PROJECT_MARKERS.find((name) =>
      children.some((item) => item.name === name && item.kind !== 'folder'),
    );
    if (marker) return { path, marker };
    queue.push(...subfolders(children, `${path}/`).slice(0, MAX_FOLDERS_SEARCHED - queue.length));
  }
  return undefined;
}

/**
 * Builds the error that says why `project` cannot be deployed, and what would work. `top` is the commit's root folder.
 * In the result, `plain` is true if nothing in the commit looks like a project, so the caller may choose to serve it as
 * plain files.
 */
export async function explainUndeployable(
  app: App,
  top: Project,
  project: Project,
): Promise<{ error: BerthError; plain: boolean }> {
  const where = project.path ? `in the folder ${quoted(project.path)}` : `at the top of ${quoted(app.branch ?? '')}`;
  const problem = `No index.html, Procfile or build script ${where}`;
  const asFiles = `If it is only files to be shown as they are, run 'set ${app.name} viewer=true' and deploy again.`;
  const refuse = (rest: Omit<Problem, 'code'>, plain = false) => ({
    error: new BerthError({ code: 'nothing_to_serve', ...rest, details: [...(rest.details ?? []), asFiles] }),
    plain,
  });

  for (const [pattern, correctName] of [
    [/^index\.html?$/i, 'index.html'],
    [/^procfile(\.txt)?$/i, 'Procfile'],
  ] as const) {
    const misnamed = project.items.find((item) => pattern.test(item.name) && item.kind === 'file');
    if (misnamed)
      return refuse({ message: `${problem}.`, fix: `Rename ${misnamed.name} to ${correctName}, and deploy again.` });
  }
  const unsupported = Object.keys(UNSUPPORTED_MARKERS).find(project.has);
  const rootMarker = project.path ? PROJECT_MARKERS.find(top.has) : undefined;
  const found = unsupported
    ? undefined
    : ((await findDeployableFolder(top)) ?? (rootMarker && { path: '.', marker: rootMarker }));
  if (found && found.path !== project.path) {
    return refuse({
      message: `${problem}, but ${found.path === '.' ? '' : `${found.path}/`}${found.marker} exists.`,
      fix: `To ${found.marker === 'index.html' ? 'serve' : 'deploy'} that folder`,
      // Quoted twice, because the user's shell removes one layer before ssh sends the line.
      command: `set ${app.name} ${quote(quote(`dir=${found.path}`))}`,
    });
  }
  const why = unsupported ? ` It has ${unsupported}, but ${UNSUPPORTED_MARKERS[unsupported]}.` : '';
  return refuse(
    { message: `${problem}.${why}`, details: SUPPORTED_PROJECTS_HELP, fix: 'Add one, and deploy again.' },
    !unsupported,
  );
}
