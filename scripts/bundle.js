// Node takes longer to find and link a thousand modules than to run them, so the programs start from a few large files.
// Nothing is minified, and a comment names each module, so a stack trace still reads. The single modules stay in dist/,
// for threads, helpers and tests.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const DIST = join(ROOT, 'dist');
const BUNDLE = join(DIST, 'bundle');

const PROGRAMS = { berth: join(DIST, 'cli/main.js'), worker: join(DIST, 'edge/workers/main.js') };

/** These look for files or native code beside their own, or are also loaded on demand and must be there only once. */
const LEFT_OUT = ['ssh2', 'pg-native', 'jsonc-parser', '@modelcontextprotocol/*'];

const plugin = {
  name: 'berth',
  setup({ onResolve, onLoad }) {
    // A package that is loaded on demand costs a start nothing where it is.
    onResolve({ filter: /^[^./]/ }, ({ kind }) => (kind === 'dynamic-import' ? { external: true } : undefined));
    // A module finds its threads, helpers and files from its own place in dist/.
    onLoad({ filter: /\.js$/ }, ({ path }) => {
      if (!path.startsWith(`${DIST}/`)) return undefined;
      const place = `new URL('${relative(BUNDLE, path)}', import.meta.url).href`;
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

export async function bundle() {
  const { metafile } = await build({
    absWorkingDir: ROOT,
    entryPoints: PROGRAMS,
    outdir: BUNDLE,
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    external: LEFT_OUT,
    plugins: [plugin],
    // CommonJS packages ask for Node's own modules with require.
    banner: { js: "const require = process.getBuiltinModule('node:module').createRequire(import.meta.url);" },
    metafile: true,
  });
  writeFileSync(join(BUNDLE, 'LICENCES.txt'), licences(Object.keys(metafile.inputs)).join('\n\n----\n\n'));
  for (const [name, path] of Object.entries(PROGRAMS)) {
    writeFileSync(path, `#!/usr/bin/env node\nimport '${relative(dirname(path), join(BUNDLE, name))}.js';\n`);
  }
}
