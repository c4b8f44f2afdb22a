import type { App } from '../../core/apps/apps.js';
import { BerthError } from '../../lib/errors.js';
import { quoted } from '../../lib/text/strings.js';
import type { ProcessSpec } from '../../storage/db/schema.js';
import type { ObjectReader } from '../../storage/git/object-reader.js';
import type { Recipe } from '../builds/builder.js';
import { MARK_BUILD_START_SCRIPT } from '../builds/find-output.js';
import { type BerthJson, parseBerthJson } from './berth-json.js';
import { detectHugo } from './hugo.js';
import { detectNode } from './node.js';
import { parseProcfile, procfileWarnings } from './procfile.js';
import { badProjectError, openProject, type Project } from './project.js';
import { detectPython } from './python.js';
import type { Toolchain } from './toolchain.js';
import { explainUndeployable } from './undeployable.js';

interface PlanBase {
  /** The git tree to serve, or to build and run. */
  tree: string;
  /** A description of the detected project, to show to the user. It is usually unset for a site with no build. */
  summary?: string;
  warnings: string[];
}

export interface SitePlan extends PlanBase {
  kind: 'site';
  recipe?: Recipe;
  /** Where the build leaves the site, if that is known. */
  output?: string;
  /** True if the site has no index.html, and is shown as a set of files. */
  onlyFiles?: boolean;
  proxy?: BerthJson['proxy'];
}

export interface AppPlan extends PlanBase {
  kind: 'app';
  recipe?: Recipe;
  spec: ProcessSpec;
}

export type DeployPlan = SitePlan | AppPlan;

const BASE_VARIABLES = { PYTHONUNBUFFERED: '1' };

function missingFolderError(
  app: App,
  subject: string,
  path: string,
  fix: Pick<BerthError, 'fix' | 'command'>,
): (hint: string) => BerthError {
  return (hint) =>
    new BerthError({
      code: 'nothing_to_serve',
      message: `${subject} the folder ${quoted(path)}, which ${quoted(app.branch ?? '')} does not have${hint}`,
      ...fix,
    });
}

function createRecipe(toolchains: Toolchain[], build: string | undefined, preamble = ''): Recipe | undefined {
  const steps = [
    ...toolchains.flatMap(({ install }) => install ?? []),
    ...(build ? [{ title: build, script: `${preamble}\n${build}` }] : []),
  ];
  if (steps.length === 0) return undefined;
  return { steps, variables: Object.assign({ ...BASE_VARIABLES }, ...toolchains.map((each) => each.buildVariables)) };
}

function createProcessSpec(
  processes: Record<string, string>,
  toolchains: Toolchain[],
  { health, size, volume }: BerthJson,
): ProcessSpec {
  return {
    processes,
    health: health ?? null,
    size: { cpus: size?.cpus, memoryMib: size?.memory, diskMib: size?.disk },
    volumeMib: volume ?? 0,
    variables: Object.assign({ ...BASE_VARIABLES }, ...toolchains.map((each) => each.runVariables)),
  };
}

function misnamedFileWarnings(folders: Project[]): string[] {
  const names = new Set(folders.flatMap(({ items }) => items.map(({ name }) => name)));
  return ['Procfile', 'berth.json'].flatMap((correctName) =>
    [...names]
      .filter(
        (name) => !names.has(correctName) && name.toLowerCase().replace(/\.txt$/, '') === correctName.toLowerCase(),
      )
      .map((name) => `${name} is not read. To use it, rename it to ${correctName}.`),
  );
}

async function siteWarnings(top: Project, served: Project, settings: BerthJson): Promise<string[]> {
  const unused = (['health', 'size', 'volume'] as const).filter((key) => settings[key]);
  return [
    ...(/^[^#\n]*\sexport-ignore\b/m.test(await top.readHead('.gitattributes'))
      ? ['export-ignore in .gitattributes has no effect here: committed files are served.']
      : []),
    ...(top.has('netlify.toml')
      ? ['netlify.toml is not read: put its rules in _redirects and _headers, and its build in berth.json.']
      : []),
    ...['_redirects', '_headers']
      .filter((name) => served.has(`${name}.txt`))
      .map((name) => `${name}.txt is served as a file. To use its rules, rename it to ${name}.`),
    ...(unused.length > 0 ? [`A site has no processes, so berth.json's ${unused.join(' and ')} is not used.`] : []),
  ];
}

interface PlanOptions {
  /** The address that the site or app will have. */
  url: string;
  /**
   * Accepts a site that has no index.html, even if it does not have the setting `viewer=true`. Set for an upload, and
   * when the live release has no index.html either.
   */
  allowPlainFiles?: boolean;
  /** Serves the files as they are, and never builds or runs anything. */
  serveAsIs?: boolean;
}

const hasPages = ({ has }: Project): boolean => has('index.html') || has('_redirects');

/**
 * Detects what kind of project a commit holds, and plans its deploy without running anything. Throws if it cannot be
 * deployed.
 */
export async function planDeploy(
  reader: ObjectReader,
  app: App,
  commitTree: string,
  { url, allowPlainFiles, ...given }: PlanOptions,
): Promise<DeployPlan> {
  const top = await openProject(reader, commitTree);
  if (given.serveAsIs) {
    const warnings = ['package.json', 'Procfile'].some(top.has)
      ? ['Without an account nothing is built or run: the files are served as they are.']
      : [];
    return { kind: 'site', tree: top.tree, onlyFiles: !hasPages(top), warnings };
  }
  const commitHint = 'Commit that folder (is it in .gitignore?), or name another';
  const base = await top.descend(
    app.dir,
    missingFolderError(app, `${app.name} is set to deploy`, app.dir, {
      fix: commitHint,
      command: `set ${app.name} dir=FOLDER`,
    }),
  );
  const settings = parseBerthJson((await base.readText('berth.json')) ?? '{}');
  const openSubfolder = (from: Project, path = ''): Promise<Project> =>
    from.descend(
      path,
      missingFolderError(app, 'berth.json names', path, { fix: `${commitHint}.`, command: undefined }),
    );
  const project = await openSubfolder(base, settings.dir);

  const procfile = await project.readText('Procfile');
  if (procfile !== undefined && settings.output !== undefined)
    throw badProjectError(
      '"output" in berth.json makes this a site, but its Procfile makes it an app.',
      'Remove one of them.',
    );
  const skipDetection = settings.build === false && settings.output !== undefined;
  const found = skipDetection
    ? []
    : [
        await detectNode(project),
        await detectPython(project),
        await detectHugo(project, { url, isPreview: app.parent_id !== null }),
      ];
  const toolchains = found.filter((each) => each !== undefined);
  const build = settings.build === false ? undefined : (settings.build ?? toolchains.find((each) => each.build)?.build);
  const start = settings.output === undefined ? toolchains.find((each) => each.start)?.start : undefined;
  const tools = toolchains.length > 0 ? ` (${toolchains.map(({ name }) => name).join('; ')})` : '';
  const common = {
    tree: project.tree,
    warnings: [...misnamedFileWarnings([base, project]), ...toolchains.flatMap((each) => each.warnings ?? [])],
  };

  const processes = procfile === undefined ? start && { web: start } : parseProcfile(procfile, start);
  if (processes) {
    const summary = `App${tools}, with ${procfile === undefined ? 'no Procfile' : `the process${Object.keys(processes).length > 1 ? 'es' : ''} ${Object.keys(processes).join(', ')}`}`;
    const warnings = [
      ...common.warnings,
      ...procfileWarnings(processes, start),
      ...(settings.proxy ? ["berth.json's proxy is only for static sites, and is not used."] : []),
    ];
    return {
      ...common,
      kind: 'app',
      recipe: createRecipe(toolchains, build),
      summary,
      warnings,
      spec: createProcessSpec(processes, toolchains, settings),
    };
  }
  const { skippedStart, serverPackage } = toolchains.find((each) => each.skippedStart ?? each.serverPackage) ?? {};
  const note =
    skippedStart && settings.output === undefined
      ? `. Its start script, ${quoted(skippedStart)}, is for development and is not run`
      : '';
  if (build) {
    const warnings = [...common.warnings, ...(await siteWarnings(top, project, settings))];
    return {
      ...common,
      kind: 'site',
      recipe: createRecipe(toolchains, build, MARK_BUILD_START_SCRIPT),
      summary: `Site with a build${tools}${note}`,
      warnings,
      output: settings.output,
      proxy: settings.proxy,
    };
  }
  if (serverPackage && settings.build !== false) {
    const fix = `Add a 'start' script or a Procfile. To publish the files as they are, put {"build": false} in berth.json.`;
    throw badProjectError(
      `It depends on ${serverPackage}, so it looks like a server, but nothing says how to start it.`,
      fix,
    );
  }
  const served = await openSubfolder(project, settings.output);
  const onlyFiles = !hasPages(served);
  const refused = onlyFiles && !app.viewer && (await explainUndeployable(app, top, served));
  if (refused && !(allowPlainFiles && refused.plain)) throw refused.error;
  return {
    onlyFiles,
    kind: 'site',
    tree: served.tree,
    proxy: settings.proxy,
    summary: note ? `Plain files${note}` : undefined,
    warnings: [...misnamedFileWarnings([base, project]), ...(await siteWarnings(top, served, settings))],
  };
}
