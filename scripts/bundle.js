// Node takes longer to find, link and compile a thousand modules than to run them, so each program starts from one file
// and V8's compiled code for it. Nothing is minified, and a comment names each module, so a stack trace still reads.
// The single modules stay in dist/, for threads, helpers and tests.
import { copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build } from 'esbuild';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const DIST = join(ROOT, 'dist');
const BUNDLE = join(DIST, 'bundle');
const LOADER = join(BUNDLE, 'start.js');

/** V8 compiles a function when it is first called, so the `usual` modules are loaded before its code is saved. */
const PROGRAMS = {
  berth: { main: 'cli/main.js', usual: ['cli/settings.js', 'cli/serve.js', 'cli/backup.js', 'cli/restore.js'] },
  worker: { main: 'edge/workers/main.js', usual: [] },
};

/** The first three load native code or their own files in ways that esbuild cannot follow. Few starts need the last. */
const LEFT_OUT = ['ssh2', 'pg-native', 'jsonc-parser', 'acme-client'];

/** A module finds its threads, helpers and files from its own place in dist/. */
const keepPlaces = {
  name: 'keep-places',
  setup({ onLoad }) {
    onLoad({ filter: /\.js$/ }, ({ path }) => {
      if (!path.startsWith(`${DIST}/`)) return undefined;
      const place = `new URL('${relative(BUNDLE, path)}', bundleUrl).href`;
      return { contents: readFileSync(path, 'utf8').replaceAll('import.meta.url', place) };
    });
  },
};

/** The packages' licences ask to go with every copy of their code. */
function licences(inputs) {
  const folders = new Set(inputs.flatMap((path) => /.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []));
  return [...folders].sort().map((folder) => {
    const read = (file) => readFileSync(join(ROOT, folder, file), 'utf8');
    const { name, version, license = 'see below' } = JSON.parse(read('package.json'));
    const files = readdirSync(join(ROOT, folder)).filter((file) => /^(licen[cs]e|notice|copyright)/i.test(file));
    return [`${name} ${version} (${license})`, ...files.map(read)].join('\n\n');
  });
}

/** Resolves to the files that went in. */
async function bundleProgram(name, { main, usual }) {
  const outfile = join(BUNDLE, `${name}.cjs`);
  const contents = `export const run = () => import('./${main}');
    export const warm = () => Promise.all([${usual.map((path) => `import('./${path}')`)}]);`;
  const { metafile } = await build({
    absWorkingDir: ROOT,
    stdin: { contents, resolveDir: DIST },
    outfile,
    bundle: true,
    format: 'cjs',
    platform: 'node',
    external: LEFT_OUT,
    plugins: [keepPlaces],
    // A script that Node did not load itself has no import().
    supported: { 'dynamic-import': false },
    banner: { js: "(function (module, require, bundleUrl) { 'use strict';" },
    footer: { js: '})' },
    metafile: true,
  });

  // esbuild leaves other characters in comments, and one of them would double the memory that the text takes.
  const escaped = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  writeFileSync(outfile, readFileSync(outfile, 'utf8').replace(/[\u0080-\uffff]/g, escaped));

  writeFileSync(`${outfile}.cache`, '');
  const { script, warm } = (await import(pathToFileURL(LOADER))).load(name);
  await warm();
  writeFileSync(`${outfile}.cache`, script.createCachedData());

  const loader = relative(dirname(join(DIST, main)), LOADER);
  writeFileSync(
    join(DIST, main),
    `#!/usr/bin/env node\nimport { load } from '${loader}';\nawait load('${name}').run();\n`,
  );
  return Object.keys(metafile.inputs);
}

export async function bundle() {
  mkdirSync(BUNDLE);
  copyFileSync(join(ROOT, 'scripts/start-bundle.js'), LOADER);
  const inputs = [];
  for (const [name, program] of Object.entries(PROGRAMS)) inputs.push(...(await bundleProgram(name, program)));
  writeFileSync(join(BUNDLE, 'LICENCES.txt'), licences(inputs).join('\n\n----\n\n'));
}
