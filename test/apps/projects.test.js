import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { json, openSocket, said, startAppServer, untilLogged } from '../support/apps.js';
import { launchBrowser } from '../support/browser.js';
import { PACKAGES, startRegistry } from '../support/registry.js';
import { must, run, scratch, writeFiles } from '../support/run.js';
import { createUser } from '../support/user.js';

const greeting = {
  'package.json': json({
    name: 'greeting',
    version: '1.0.0',
    scripts: { install: 'echo "module.exports = \'hello\'" >index.js' },
  }),
};
const registry = await startRegistry(t, [greeting]);
const server = await startAppServer(t, { BERTH_MIRROR_NPM: registry.url() });
const user = await createUser(server, 'git');
const versionOf = (name) => `^${JSON.parse(readFileSync(join(PACKAGES, name, 'package.json'))).version}`;

/** Runs `command` in a machine, in a folder that holds `files`, and returns a tar of that folder. */
async function generateProject(command, files = {}) {
  const folder = writeFiles(scratch(), files);
  const input = (await run('tar', ['-c', '-C', folder, '.'])).bytes;
  const result = await user.ssh(
    `run -- mkdir /p; cd /p; tar -x && { ${command}; } >&2 && tar -c --exclude=node_modules --exclude=.yarn --exclude=.pnp.* .`,
    { input },
  );
  await must(result);
  return result.bytes;
}

async function pushArchive(name, archive, more = {}) {
  const repository = await user.repository(name, {});
  await must(run('tar', ['-x', '--no-same-owner', '-C', repository.folder], { input: archive }));
  const pushed = await repository.deploy(more);
  await must(pushed);
  return Object.assign(repository, { output: said(pushed) });
}

t.test("create-vite's React starter, unchanged, works in a browser", async (t) => {
  const repository = await user.repository('react', {});
  const folder = scratch();
  await must(
    run(process.execPath, [join(PACKAGES, 'create-vite/index.js'), 'app', '--template', 'react', '--no-interactive'], {
      cwd: folder,
    }),
  );
  await must(run('cp', ['-r', `${folder}/app/.`, repository.folder]));
  t.match(
    said(await repository.deploy({})),
    /Site with a build \(Node with npm\).*Serving the folder 'dist'.*Live at/s,
  );

  const browser = await launchBrowser(t, { domain: 'localhost' });
  const page = await browser.newPage();
  await page.goto(`http://react.localhost:${server.ports.http}`);
  await page.getByRole('button').first().click();
  t.match(await page.getByRole('button').first().textContent(), /count is 1/i);

  registry.requests.length = 0;
  t.match(said(await repository.deploy({ 'public/new.txt': 'new' })), /using the cache.*1 changed/s);
  t.same(registry.requests, []);
  t.notMatch(said(await user.ssh('deploy react --fresh')), 'using the cache');
  t.ok(registry.requests.length > 0);
});

t.test('an Eleventy project is deployed as a site, although it has a start script', async (t) => {
  await user.site('eleventy', {
    'package.json': json({
      scripts: { build: 'npx @11ty/eleventy', start: 'npx @11ty/eleventy --serve' },
      devDependencies: { '@11ty/eleventy': versionOf('@11ty/eleventy') },
    }),
    '_includes/page.njk': '<title>{{ title }}</title>{{ content | safe }}',
    'index.md': '---\nlayout: page.njk\ntitle: Home\n---\n# Welcome',
    'posts/first.md': '*First*',
  });
  t.match(await server.text('eleventy'), '<title>Home</title><h1>Welcome</h1>');
  t.match(await server.text('eleventy', '/posts/first/'), '<em>First</em>');
});

t.test("a site from 'hugo new site' links to its own address", async (t) => {
  const { output } = await pushArchive('hugo', await generateProject('hugo new site .'), {
    'layouts/index.html': '{{ range .Site.RegularPages }}{{ .Permalink }}{{ end }}',
    'layouts/_default/single.html': '{{ .Content }}',
    'content/post.md': '---\ntitle: Post\n---\n**Bold**',
  });
  t.match(output, /Site with a build \(Hugo\).*Serving the folder 'public'/s);
  t.equal(await server.text('hugo'), `https://hugo.localhost:${server.ports.https}/post/`);
  t.match(await server.text('hugo', '/post/'), '<strong>Bold</strong>');
});

t.test('an Express app serves HTTP and a WebSocket, and runs its worker', async (t) => {
  const { output } = await pushArchive('chat', await generateProject('npm init -y && npm install express ws'), {
    Procfile: 'web: node server.js\nworker: node worker.js\n',
    'worker.js': "console.log('working'); setInterval(() => {}, 1000);",
    'server.js': `const app = require('express')().set('trust proxy', true);
      app.get('/', (request, response) => response.json({ secure: request.secure, mode: app.get('env') }));
      new (require('ws').Server)({ server: app.listen(process.env.PORT) }).on('connection', (socket) => socket.on('message', (text) => socket.send('echo ' + text)));`,
  });
  t.match(output, /with the processes web, worker.*\$ npm ci.*Running in a sandbox/s);
  t.same(JSON.parse(await server.text('chat')), { secure: true, mode: 'production' });
  const socket = await openSocket(server, 'chat');
  t.equal(await socket.ask('hi'), 'echo hi');
  socket.close();
  await untilLogged(user, 'chat', /^worker: working/m);
});

const START =
  "require('http').createServer((_, response) => response.end(typeof require('ws') + require('./built.json'))).listen(process.env.PORT)";
const PROJECT = {
  'package.json': json({
    name: 'p',
    scripts: { build: 'echo 1 >built.json', start: 'node start.js' },
    dependencies: { ws: versionOf('ws') },
  }),
  'start.js': START,
};

for (const [manager, install] of Object.entries({
  pnpm: 'pnpm install',
  'Yarn 1': 'yarn install && sed -i "s,$npm_config_registry,https://registry.example.test/," yarn.lock',
  'Yarn 4': 'echo __metadata: >yarn.lock && echo "  version: 8" >>yarn.lock && yarn install',
})) {
  t.test(`a project with a ${manager} lockfile and no Procfile runs its start script`, async (t) => {
    const name = manager.toLowerCase().replace(' ', '-');
    const { output } = await pushArchive(name, await generateProject(install, PROJECT));
    t.match(output, `App (Node with ${manager}), with no Procfile`);
    t.equal(await server.text(name), 'function1');
    await must(user.ssh(`rm ${name} --yes`));
  });
}

t.test("dependencies' install scripts run, and a changed package.json installs again", async (t) => {
  const manifest = {
    scripts: { build: `mkdir out; node -p "require('greeting')" >out/index.html` },
    dependencies: { greeting: '1' },
  };
  const repository = await user.site('native', { 'package.json': `\ufeff${json(manifest)}` });
  t.equal(await server.text('native'), 'hello\n');
  t.match(await repository.deploy({ 'package.json': json({ ...manifest, dependencies: { ws: '*' } }) }), {
    status: 1,
    stderr: "Cannot find module 'greeting'",
  });
});

for (const template of ['static', 'vite', 'node', 'python']) {
  t.test(`the ${template} template deploys, and can be cloned and pushed`, async (t) => {
    const name = `from-${template}`;
    const [, remote] = /git clone (\S+)/.exec(await must(user.ssh(`create ${name} --template ${template}`)));
    t.match(await server.text(name), /Your (site|app) is live/);
    const cwd = scratch();
    await must(user.git(['clone', remote, '.'], { cwd }));
    await must(run('sh', ['-c', 'sed -i "s/is live/is mine/" $(git grep -l "is live")'], { cwd, env: user.env }));
    await must(user.git(['commit', '-am', 'Mine'], { cwd }));
    await must(user.git(['push'], { cwd }));
    t.match(await server.text(name), 'is mine');
    t.match(await user.ssh(`create ${name} --template ${template}`), { status: 1, stderr: 'You already have' });
    t.same(server.errors(), []);
  });
}
