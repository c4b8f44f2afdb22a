import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { create } from 'tar';
import { ROOT, scratch, writeFiles } from './run.js';

/** The folder of real npm packages that `npm test` installs. */
export const PACKAGES = join(ROOT, 'test/packages/node_modules');

function* installedIn(folder) {
  for (const name of existsSync(folder) ? readdirSync(folder) : []) {
    if (name.startsWith('@')) yield* installedIn(join(folder, name));
    if (name.startsWith('.') || !existsSync(join(folder, name, 'package.json'))) continue;
    yield join(folder, name);
    yield* installedIn(join(folder, name, 'node_modules'));
  }
}

async function pack(folder) {
  const files = readdirSync(folder).filter((name) => name !== 'node_modules');
  const paths = files.map((name) => `./${name}`);
  return Buffer.concat(
    await create({ cwd: folder, prefix: 'package', portable: true, gzip: { level: 1 } }, paths).collect(),
  );
}

/**
 * Starts a password-protected npm registry on loopback, under /npm/. It serves the installed packages, plus one package
 * for each set of files in `extraPackages`. `files` maps other paths to fixed content, to test other kinds of mirror.
 */
export async function startRegistry(t, extraPackages = [], files = {}) {
  if (!existsSync(PACKAGES))
    throw new Error('This needs the packages of test/packages. Run: npm ci --prefix test/packages');
  const folders = [...installedIn(PACKAGES), ...extraPackages.map((each) => writeFiles(scratch(), each))];
  const packages = folders.map((folder) => ({
    folder,
    manifest: JSON.parse(readFileSync(join(folder, 'package.json'))),
  }));
  const tarball = (entry) => (entry.packed ??= pack(entry.folder));
  const registry = { password: 'mirror-password', requests: [] };
  const authorization = `Basic ${btoa(`operator:${registry.password}`)}`;

  async function packageDocument(name, versions) {
    const entries = versions.map(async (entry) => {
      const { version } = entry.manifest;
      const digest = (kind, form) => tarball(entry).then((bytes) => createHash(kind).update(bytes).digest(form));
      const dist = {
        tarball: `${registry.origin}/npm/${name}/-/${name.split('/').at(-1)}-${version}.tgz`,
        integrity: `sha512-${await digest('sha512', 'base64')}`,
        shasum: await digest('sha1', 'hex'),
      };
      return [version, { ...entry.manifest, dist }];
    });
    const time = Object.fromEntries(versions.map(({ manifest }) => [manifest.version, '2020-01-01T00:00:00Z']));
    const latest = versions[0].manifest.version;
    return JSON.stringify({
      name,
      time,
      'dist-tags': { latest },
      versions: Object.fromEntries(await Promise.all(entries)),
    });
  }

  const server = createServer(async (request, response) => {
    const path = decodeURIComponent(request.url);
    registry.requests.push(path);
    if (request.headers.authorization !== authorization) return response.writeHead(401).end();
    if (Object.hasOwn(files, path))
      return response
        .setHeader('content-type', path.endsWith('/') ? 'text/html' : 'application/octet-stream')
        .end(files[path]);
    const [name, file] = path.replace('/npm/', '').split('/-/');
    const versions = packages
      .filter(({ manifest }) => manifest.name === name)
      .filter(
        (each, index, candidates) =>
          candidates.findIndex(({ manifest }) => manifest.version === each.manifest.version) === index,
      );
    const wanted = versions.find(({ manifest }) => !file || file.endsWith(`-${manifest.version}.tgz`));
    if (!wanted) return response.writeHead(404).end(`Not found for ${request.headers.authorization}`);
    response.setHeader('cache-control', 'max-age=300');
    response.setHeader('content-type', file ? 'application/octet-stream' : 'application/json');
    response.end(file ? await tarball(wanted) : await packageDocument(name, versions));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => server.close().closeAllConnections());
  registry.origin = `http://127.0.0.1:${server.address().port}`;
  registry.url = (path = 'npm') => `${registry.origin.replace('//', `//operator:${registry.password}@`)}/${path}`;
  return registry;
}
