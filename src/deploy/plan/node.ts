import { parseJsonObject } from './json-files.js';
import type { Project } from './project.js';
import type { Toolchain } from './toolchain.js';

/** Development servers. A `start` script that runs one of these does not make the project an app. */
const DEV_SERVERS =
  `react-scripts start,craco start,ng serve,vue-cli-service serve,gatsby develop,gatsby serve,docusaurus start,
  docusaurus serve,astro dev,astro preview,vitepress,vite,parcel,webpack-dev-server,webpack serve,eleventy,@11ty/eleventy,hugo,
  hexo server,ember serve,ember server,expo start,live-server,http-server,lite-server,browser-sync,serve,sirv`.split(
    /,\s*/,
  );
/** Words that can precede the program's name in a command. */
const COMMAND_PREFIX = /^(\w+=.*|npx|-y|cross-env|npm|pnpm|yarn|exec|run)$/;
const SERVER_PACKAGES = ['express', 'fastify', 'koa', '@hono/node-server', '@hapi/hapi', '@nestjs/core', 'socket.io'];
/**
 * npm lifecycle scripts that run during an install. Their output can depend on the source, so `node_modules` is never
 * cached for a project that has one.
 */
const INSTALL_SCRIPTS = ['preinstall', 'install', 'postinstall', 'prepare'];
/** The files that make up the cache key of `node_modules`. */
const INSTALL_INPUTS = [
  'package.json',
  'package-lock.json',
  'npm-shrinkwrap.json',
  'pnpm-lock.yaml',
  'yarn.lock',
  '.npmrc',
  '.yarnrc',
  'patches',
];

interface PackageManager {
  name: string;
  /** The program that runs package scripts. */
  tool: string;
  install: string;
  /** The full install command, with flags that users are not shown. If set, this runs and `install` is only displayed. */
  script?: string;
}

const stringEntries = (value: unknown): Map<string, string> =>
  new Map(Object.entries(value ?? {}).filter((entry): entry is [string, string] => typeof entry[1] === 'string'));

/**
 * Returns true if a package script's last command runs a development server. If that command runs another package
 * script, that script is checked instead, but only one level deep.
 */
function isDevServer(script: string, scripts?: Map<string, string>): boolean {
  const all = (
    script
      .slice(-500)
      .split(/[;&|]/)
      .findLast((command) => command.trim()) ?? ''
  )
    .trim()
    .split(/\s+/);
  const words = all.slice(
    Math.max(
      0,
      all.findIndex((word) => !COMMAND_PREFIX.test(word)),
    ),
  );
  const referencedScript = all.some((word) => /^(run|yarn|pnpm)$/.test(word))
    ? scripts?.get(words[0] ?? '')
    : undefined;
  return referencedScript === undefined
    ? DEV_SERVERS.some((server) => `${words.join(' ')} `.startsWith(`${server} `))
    : isDevServer(referencedScript);
}

async function detectPackageManager(project: Project, manifest: Record<string, unknown>): Promise<PackageManager> {
  const lockfiles = {
    pnpm: 'pnpm-lock.yaml',
    yarn: 'yarn.lock',
    npm: project.has('npm-shrinkwrap.json') ? 'npm-shrinkwrap.json' : 'package-lock.json',
  };
  const found = Object.entries(lockfiles)
    .filter(([, file]) => project.has(file))
    .map(([tool]) => tool);
  const declared = /^(pnpm|yarn|npm)@/.exec(`${manifest.packageManager}`)?.[1];
  const tool = declared && found.includes(declared) ? declared : (found[0] ?? (declared === 'pnpm' ? declared : 'npm'));

  if (tool === 'pnpm') {
    const install = `pnpm install${found.length > 0 ? ' --frozen-lockfile' : ''}`;
    return {
      name: tool,
      tool,
      install,
      script: `${install} --prod=false --store-dir=/cache/pnpm --reporter=append-only`,
    };
  }
  if (tool === 'yarn' && /^__metadata:/m.test(await project.readHead('yarn.lock')))
    return { name: 'Yarn 4', tool, install: 'yarn install --immutable' };
  if (tool === 'yarn') {
    const install = 'yarn install --frozen-lockfile';
    // Yarn 1 fetches from the URLs in its lockfile and ignores the configured registry, so rewrite those URLs.
    const redirect =
      '[ -z "$npm_config_registry" ] || sed -i -E "s,https://registry\\.[^/]+/,$npm_config_registry," yarn.lock';
    return {
      name: 'Yarn 1',
      tool,
      install,
      script: `${redirect}; ${install} --production=false --non-interactive --cache-folder /cache/yarn`,
    };
  }
  // By default, npm 12 refuses git and URL dependencies and install scripts, to protect a developer's computer. A build
  // machine is disposable, so allow them.
  const permissiveFlags = `--allow-git=all --allow-remote=all${manifest.allowScripts ? '' : ' --dangerously-allow-all-scripts'}`;
  const [install, offline] = found.length > 0 ? ['npm ci', '--prefer-offline'] : ['npm install', ''];
  return { name: tool, tool, install, script: `${install} --include=dev ${offline} ${permissiveFlags}` };
}

/** Detects a Node project from its package.json, and works out how to install, build and start it. */
export async function detectNode(project: Project): Promise<Toolchain | undefined> {
  const text = await project.readText('package.json');
  if (text === undefined) return undefined;
  const manifest = parseJsonObject('package.json', text, false);
  const scripts = stringEntries(manifest.scripts);
  const dependencies = new Map(
    ['dependencies', 'devDependencies', 'optionalDependencies'].flatMap((key) => [...stringEntries(manifest[key])]),
  );
  const { name, tool, install, script = install } = await detectPackageManager(project, manifest);

  const hasWorkspaces = manifest.workspaces !== undefined || project.has('pnpm-workspace.yaml');
  const installDependsOnSource =
    hasWorkspaces ||
    INSTALL_SCRIPTS.some((each) => scripts.has(each)) ||
    [...dependencies].some(([dependency, range]) => dependency.includes('prisma') || /^(file:|link:|\.)/.test(range));
  const reusable = !installDependsOnSource && name !== 'Yarn 4' && !project.hasFolder('node_modules');
  const key = project.items
    .filter((item) => INSTALL_INPUTS.includes(item.name))
    .map(({ oid }) => oid)
    .join();

  const buildScript = ['heroku-postbuild', 'build'].find((each) => scripts.get(each));
  const eleventy = dependencies.has('@11ty/eleventy') ? `${tool === 'yarn' ? 'yarn ' : ''}eleventy` : undefined;
  const build = buildScript ? `${tool} run ${buildScript}` : eleventy;
  // If there is no `start` script, `npm start` runs server.js.
  const start = scripts.get('start') ?? (!build && project.has('server.js') ? 'node server.js' : undefined);
  const startsServer = start !== undefined && start !== '' && !isDevServer(start, scripts);
  const shared = {
    npm_config_update_notifier: 'false',
    ...(name === 'Yarn 4' && { YARN_ENABLE_GLOBAL_CACHE: 'false' }),
  };
  return {
    name: `Node with ${name}`,
    install:
      dependencies.size > 0 || installDependsOnSource
        ? { title: install, script, cache: reusable ? { folder: 'node_modules', key } : undefined }
        : undefined,
    build,
    start: startsServer ? `${name === 'Yarn 4' && scripts.has('start') ? 'yarn' : 'npm'} start` : undefined,
    skippedStart: startsServer ? undefined : start,
    serverPackage: SERVER_PACKAGES.find((each) => stringEntries(manifest.dependencies).has(each)),
    buildVariables: {
      ...shared,
      npm_config_cache: '/cache/npm',
      npm_config_audit: 'false',
      npm_config_fund: 'false',
      npm_package_config_node_gyp_nodedir: '/usr/local',
      ...(tool === 'pnpm' && { npm_config_manage_package_manager_versions: 'false' }),
      ...(name === 'Yarn 4' && { YARN_GLOBAL_FOLDER: '/cache/yarn-4', YARN_ENABLE_TELEMETRY: 'false' }),
    },
    runVariables: { ...shared, NODE_ENV: 'production' },
    warnings:
      project.has('bun.lock') || project.has('bun.lockb')
        ? [`Bun's lockfile is not read: ${tool} installs the packages.`]
        : [],
  };
}
