// Node takes longer to find, link and compile a thousand modules than to run them, so each program starts from one file
// and V8's compiled code for it. Nothing is minified, and a comment names each module, so a stack trace still reads.
// The single modules stay in dist/, for threads, helpers and tests.
import { copyFileSync, mkdirSync, readdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build } from 'esbuild';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const DIST = join(ROOT, 'dist');
const BUNDLE = join(DIST, 'bundle');
const LOADER = join(BUNDLE, 'start.js');

/** V8 compiles a function when it is first called, so the `preloaded` modules run before the code cache is saved. */
const PROGRAMS = {
  berth: { main: 'cli/main.js', preloaded: ['cli/settings.js', 'cli/serve.js', 'cli/backup.js', 'cli/restore.js'] },
  worker: { main: 'edge/workers/main.js', preloaded: [] },
};

/**
 * Packages that stay out of the bundle. The first three load native code or their own files in ways that esbuild cannot
 * follow, and few starts need acme-client.
 */
const EXTERNAL_PACKAGES = ['ssh2', 'pg-native', 'jsonc-parser', 'acme-client'];

/** Keeps each module's own `import.meta.url`, from which it finds its worker threads, child programs and files. */
const keepModuleUrls = {
  name: 'keep-module-urls',
  setup({ onLoad }) {
    onLoad({ filter: /\.js$/ }, ({ path }) => {
      if (!path.startsWith(`${DIST}/`)) return undefined;
      const moduleUrl = `new URL('${relative(BUNDLE, path)}', bundleUrl).href`;
      return { contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', moduleUrl) };
    });
  },
};

/** Collects the bundled packages' licences, which must accompany every copy of their code. */
function licences(inputs) {
  const folders = new Set(inputs.flatMap((path) => /.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  return [...folders].sort().map((folder) => {
    const read = (file) => readFileSync(join(ROOT, folder, file), 'utf8');
    const { name, version, license = 'see below' } = JSON.parse(read('package.json'));
    const files = readdirSync(join(ROOT, folder)).filter((file) => /^(licen[cs]e|notice|copyright)/i.test(file));
    return [`${name} ${version} (${license})`, ...files.map(read)].join('\n\n');
  });
}

/**
 * Replaces a program's main module with a launcher for its bundle. Node applies source maps only to modules that it
 * loads itself, so with --enable-source-maps the launcher runs the single modules instead.
 */
function replaceWithLauncher(name, mainFile) {
  const unbundled = mainFile.replace(/\.js$/, '.unbundled.js');
  renameSync(mainFile, unbundled);
  const launcher = [
    '#!/usr/bin/env node',
    `import { load } from '${relative(dirname(mainFile), LOADER)}';`,
    `await (process.sourceMapsEnabled ? import('./${basename(unbundled)}') : load('${name}').run());`,
  ];
  writeFileSync(mainFile, `${launcher.join('\n')}\n`);
}

/** Bundles one program, and resolves to the paths of the files that went into it. */
async function bundleProgram(name, { main, preloaded }) {
  const outfile = join(BUNDLE, `${name}.cjs`);
  const contents = `export const run = () => import('./${main}');
    export const warm = () => Promise.all([${preloaded.map((path) => `import('./${path}')`)}]);`;
  const { metafile } = await build({
    absWorkingDir: ROOT,
    stdin: { contents, resolveDir: DIST },
    outfile,
    bundle: true,
    format: 'cjs',
    platform: 'node',
    external: EXTERNAL_PACKAGES,
    plugins: [keepModuleUrls],
    // A script that Node did not load itself has no import().
    supported: { 'dynamic-import': false },
    banner: { js: "(function (module, require, bundleUrl) { 'use strict';" },
    footer: { js: '})' },
    metafile: true,
  });

  // esbuild leaves non-ASCII characters in comments, and a single one doubles the memory that V8 needs for the text.
  const escaped = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  writeFileSync(outfile, readFileSync(outfile, 'utf8').replace(/[\u0080-\uffff]/g, escaped));

  writeFileSync(`${outfile}.cache`, '');
  const { script, warm } = (await import(pathToFileURL(LOADER))).load(name);
  await warm();
  writeFileSync(`${outfile}.cache`, script.createCachedData());

  replaceWithLauncher(name, join(DIST, main));
  return Object.keys(metafile.inputs);
}

export async function bundle() {
  mkdirSync(BUNDLE);
  copyFileSync(join(ROOT, 'scripts/start-bundle.js'), LOADER);
  const inputs = [];
  for (const [name, program] of Object.entries(PROGRAMS)) inputs.push(...(await bundleProgram(name, program)));
  writeFileSync(join(BUNDLE, 'LICENCES.txt'), licences(inputs).join('\n\n----\n\n'));
}
