import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { builtBy, said, startAppServer } from '../support/apps.js';
import { startRegistry } from '../support/registry.js';
import { must, run, scratch, utf16, writeFiles } from '../support/run.js';
import { createUser } from '../support/user.js';

const folder = writeFiles(scratch(), {
  'wheel/greeting.py': 'TEXT = b"from a wheel"',
  'wheel/greeting-1.dist-info/METADATA': 'Metadata-Version: 2.1\nName: greeting\nVersion: 1\n',
  'wheel/greeting-1.dist-info/WHEEL': 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n',
  'wheel/greeting-1.dist-info/RECORD': '',
  'deb/DEBIAN/control': 'Package: greeting\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: a file\n',
  'deb/usr/share/greeting': 'from a deb',
});
const pack = `(cd wheel; python3 -m zipfile -c ../greeting.whl *); chmod -R go=rX .; dpkg-deb --root-owner-group -b deb greeting.deb
  { cat deb/DEBIAN/control; echo Filename: pool/greeting.deb; stat -c 'Size: %s' greeting.deb; echo SHA256: $(sha256sum <greeting.deb | cut -c-64); } >Packages`;
await must(run('sh', ['-ec', pack], { cwd: folder }));
const registry = await startRegistry(t, [], {
  '/pypi/simple/greeting/':
    '<!DOCTYPE html><a href="/pypi/files/greeting-1-py3-none-any.whl">greeting-1-py3-none-any.whl</a>',
  '/pypi/files/greeting-1-py3-none-any.whl': readFileSync(join(folder, 'greeting.whl')),
  '/debian/dists/bookworm/main/binary-amd64/Packages': readFileSync(join(folder, 'Packages')),
  '/debian/pool/greeting.deb': readFileSync(join(folder, 'greeting.deb')),
  '/private': "the operator's",
});
const server = await startAppServer(t, {
  BERTH_MIRROR_NPM: registry.url(),
  BERTH_MIRROR_PIP: registry.url('pypi/simple'),
  BERTH_MIRROR_APT: registry.url('debian/'),
});
const user = await createUser(server, 'git');

t.test('a Python app installs its requirements from the mirror, and then from the cache', async (t) => {
  const repository = await user.site('snake', {
    'requirements.txt': utf16('greeting==1\r\n'),
    'main.py': `import os, greeting, wsgiref.simple_server as w
def app(_, start):
    start("200 OK", [])
    return [greeting.TEXT]
w.make_server("", int(os.environ["PORT"]), app).serve_forever()`,
  });
  t.match(repository.output, /App \(Python with pip\), with no Procfile.*Starting web: python main.py/s);
  t.equal(await server.text('snake'), 'from a wheel');
  t.match(said(await repository.deploy({ README: 'changed' })), /using the cache.*Live at/s);
  t.match(await must(user.ssh('ssh snake pip list')), /^greeting +1/m);
});

t.test('apt installs from the mirror', async (t) => {
  const unsigned = '-qq --allow-unauthenticated -o Acquire::AllowInsecureRepositories=true';
  await user.site(
    'debian',
    builtBy(`apt-get ${unsigned} update; apt-get ${unsigned} install greeting; cp /usr/share/greeting index.html`),
  );
  t.equal(await server.text('debian'), 'from a deb');
});

t.test("a guest never sees the mirror's password, and can only download packages through the mirror", async (t) => {
  registry.requests.length = 0;
  const curls = ['ws', 'nothing', '../private', '%2e%2e/private', '..%2fprivate', '-/whoami', '/-/whoami'].map(
    (path) => `curl -si --path-as-is "$npm_config_registry"${path}`,
  );
  const output = await must(
    user.ssh(`run -- env; npm config ls -l; ${curls.join('; ')}; curl -si -X PUT "$npm_config_registry"ws`),
  );
  t.same(output.match(/(?<=HTTP\/1.1 )\d+/g), ['200', '404', '403', '403', '403', '403', '403', '403']);
  t.same(registry.requests, ['/npm/ws', '/npm/nothing']);
  for (const text of [registry.password, btoa(`operator:${registry.password}`), registry.origin])
    t.notMatch(output + server.running.stderr(), text);
});
