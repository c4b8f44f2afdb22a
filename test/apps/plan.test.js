import t from 'tap';
import { planDeploy } from '#src/deploy/plan/plan.js';
import { createGit } from '#src/storage/git/git.js';
import { withObjectReader } from '#src/storage/git/object-reader.js';
import { json } from '../support/apps.js';
import { must, run, scratch, writeFiles } from '../support/run.js';

const git = await createGit();

/** Plans a deploy of these files, and returns a one-line summary of the plan, or the error message. */
async function planOf(files, dir = '') {
  const cwd = writeFiles(scratch(), files);
  const tree = (await must(run('sh', ['-ec', 'git init -q; git add -A; git write-tree'], { cwd }))).trim();
  const app = { name: 'x', branch: 'main', dir, parent_id: null };
  return withObjectReader({ git, repository: `${cwd}/.git` }, (reader) =>
    planDeploy(reader, app, tree, 'https://x.test'),
  ).then(
    ({ kind, recipe, spec, warnings }) =>
      [
        kind,
        ...(recipe?.steps ?? []).map(({ title }) => title),
        ...Object.values(spec?.processes ?? {}),
        ...warnings,
      ].join(' | '),
    (error) => error.lines('').join('\n'),
  );
}

const node = (scripts, more) => ({ 'package.json': json({ scripts, dependencies: { a: '1' }, ...more }) });
const python = (requirements, files) => ({ 'requirements.txt': requirements, ...files });

t.test('the kind of project, its build steps and its processes are detected from its files', async (t) => {
  const pip = 'app | pip install -r requirements.txt';
  for (const [files, expected] of [
    [{ 'index.html': '', ...node({ lint: 'x', start: 'serve .' }) }, 'site'],
    [node({ build: 'react-scripts build', start: 'react-scripts start' }), 'site | npm install | npm run build'],
    [
      { ...node({ build: 'next build', start: 'next start' }), 'package-lock.json': '' },
      'app | npm ci | npm run build | npm start',
    ],
    [
      { ...node({ build: 'next build', start: 'next start' }), 'berth.json': json({ output: 'out' }) },
      'site | npm install | npm run build',
    ],
    [{ ...node({ build: 'x' }), 'index.html': '', 'berth.json': json({ build: false }) }, 'site'],
    [{ ...node({ build: 'x' }), 'out/index.html': '', 'berth.json': json({ build: false, output: 'out' }) }, 'site'],
    [
      { ...node({ build: 'x' }, { packageManager: 'npm@11' }), 'yarn.lock': '', 'package-lock.json': '' },
      'site | npm ci | npm run build',
    ],
    [node({ start: 'npm run dev', dev: 'vite', build: 'x' }), 'site | npm install | npm run build'],
    [node({ start: 'npm run serve', serve: 'node a.js' }), 'app | npm install | npm start'],
    [{ ...node({ start: 'vite build && node a.js' }), 'index.html': '' }, 'app | npm install | npm start'],
    [
      node({ start: 'npm run build && node a.js', build: 'vite build' }),
      'app | npm install | npm run build | npm start',
    ],
    [{ ...node({}), 'server.js': '', 'index.html': '' }, 'app | npm install | npm start'],
    [{ ...node({ start: 'node a.js' }), Procfile: 'release: b' }, 'app | npm install | b | npm start'],
    [node({ start: 'node server.js serve' }), 'app | npm install | npm start'],
    [
      node({ start: 'NODE_ENV=development npx vite --open', build: 'vite build' }),
      'site | npm install | npm run build',
    ],
    [node({}, { devDependencies: { '@11ty/eleventy': '3' } }), 'site | npm install | eleventy'],
    [{ 'config.toml': '', 'archetypes/default.md': '' }, 'site | hugo'],
    [{ 'config.toml': '', 'index.html': '' }, 'site'],
    [python('flask', { 'app.py': 'site = Flask(__name__)' }), `${pip} | flask --app app:site run --port $PORT`],
    [python('Flask\ngunicorn', { 'app.py': 'app = flask.Flask(__name__)' }), `${pip} | gunicorn app:app`],
    [python('fastapi', { 'main.py': 'app = FastAPI()' }), `${pip} | uvicorn main:app --port $PORT`],
    [python('mkdocs-material', { 'mkdocs.yml': '' }), 'site | pip install -r requirements.txt | mkdocs build'],
    [{ 'berth.json': json({ dir: 'api' }), 'api/Procfile': 'web: a', 'index.html': '' }, 'app | a'],
  ])
    t.equal(await planOf(files), expected, Object.values(files).join(' '));
  t.equal(await planOf({ Procfile: 'web: a', 'docs/index.html': '' }, 'docs'), 'site');
});

t.test('a project that cannot be deployed gets a message that says what to change', async (t) => {
  for (const [files, message] of [
    [
      { Dockerfile: 'FROM scratch', 'public/index.html': '' },
      /Docker images are not built here.*Any of these would work.*Procfile/s,
    ],
    [{ procfile: 'web: a' }, 'Rename procfile to Procfile'],
    [{ 'web/package.json': '{}' }, /web\/package.json exists.*set x dir=web/s],
    [{ 'package.json': '{\n"a": 1,\n}' }, 'package.json, line 3, is not JSON'],
    [{ 'package.json': ' '.repeat(1e5 + 1) }, 'larger than 100 KB'],
    [{ Procfile: { link: 'other' } }, 'Procfile is a link'],
    [{ Procfile: 'web: a', 'berth.json': json({ output: 'a' }) }, 'Remove one of them'],
    [{ 'berth.json': json({ dir: 'stie' }), 'site/index.html': '' }, "Did you mean 'site'?"],
    [{ Procfile: 'wbe: a' }, "has 'wbe', and no 'web'"],
    [{ ...node({}, { dependencies: { express: '5' } }), 'index.html': '' }, 'nothing says how to start it'],
    [{ ...node({ start: 'node a.js' }), 'Procfile.txt': '' }, 'Procfile.txt is not read'],
    [{ Procfile: Buffer.from('web: a\nb: caf\xe9', 'latin1') }, 'Procfile, line 2, is not UTF-8'],
  ])
    t.match(await planOf(files), message);
});
