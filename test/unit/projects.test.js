import assert from 'node:assert/strict';
import Ajv from 'ajv';
import fc from 'fast-check';
import t from 'tap';
import { parseDotenv } from '#src/core/apps/dotenv.js';
import { isPreviewName, previewName } from '#src/core/apps/preview-name.js';
import { createLineSanitizer } from '#src/core/apps/redact-output.js';
import { chooseOutput } from '#src/deploy/builds/find-output.js';
import { berthJsonSchema, parseBerthJson } from '#src/deploy/plan/berth-json.js';
import { parseProcfile } from '#src/deploy/plan/procfile.js';
import { replaceInStream } from '#src/lib/async/streams.js';
import { BerthError } from '#src/lib/errors.js';
import { decodeText } from '#src/lib/text/strings.js';
import { mirrorTarget } from '#src/machines/guest/package-mirrors.js';
import { madeOf, property } from '../support/property.js';
import { utf16 } from '../support/run.js';

const SAVED = [
  (text) => Buffer.from(text),
  (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  (text) => utf16(text.replaceAll('\n', '\r\n')),
];
const saved = fc.constantFrom(...SAVED);

/** Whether `parse` gives a result, or an error that is meant for users. */
function failsWell(parse) {
  try {
    return parse() !== undefined;
  } catch (error) {
    return error instanceof BerthError && Boolean(error.fix);
  }
}

function problemOf(parse) {
  try {
    return parse();
  } catch (error) {
    return error.lines('').join(' ');
  }
}

const command = madeOf('node', ' a', ':', ' #', '"', '$PORT', 'é', '=').map((text) => `x${text}`);
property(
  t,
  'a Procfile reads the same however it is saved',
  fc.dictionary(fc.constantFrom('web', 'worker', 'a-b_1'), command, { minKeys: 1, noNullPrototype: true }),
  saved,
  (processes, save) => {
    const text = Object.entries(processes)
      .map(([name, line]) => `#### ${name}: ####\n\n ${name}:\t${line} \n`)
      .join('');
    assert.deepEqual(parseProcfile(decodeText(save(text))), processes);
  },
);

t.test('a bad Procfile is refused with its line', async (t) => {
  const many = (count) => Array.from({ length: count }, (_, number) => `p${number}: x\n`).join('');
  t.equal(Object.keys(parseProcfile(many(16))).length, 16);
  t.equal(parseProcfile(`web: ${'x'.repeat(4000)}`).web.length, 4000);
  for (const [text, why] of [
    ['# a\r\n\r\nweb node a.js', 'Procfile, line 3, is not a process'],
    ['web: a\nweb: b', "line 2, names 'web' a second time"],
    ['web:', 'has no command'],
    ['Web: a', "Write it as 'web'"],
    ['web: a \\\n  b', 'line 1, ends in a backslash'],
    ['release: a', 'no process that keeps running'],
    [many(17), 'line 17, is past the limit'],
    [`web: ${'x'.repeat(4001)}`, 'longer than 4000'],
  ])
    t.match(
      problemOf(() => parseProcfile(text)),
      why,
    );
});

const value = madeOf('a', ' ', '#', '=', '\n', '"', "'", '\\', '$B', 'é', '`');
property(t, 'quoted .env values come back as they were', fc.array(value), saved, (values, save) => {
  const text = values
    .map((each, at) => `# note\nexport V${at} = "${each.replace(/["\\]/g, '\\$&')}" # note\n`)
    .join('');
  assert.deepEqual([...parseDotenv(save(text)).values()], values);
});

t.test('.env files', async (t) => {
  const read = (text) => problemOf(() => Object.fromEntries(parseDotenv(Buffer.from(text))));
  t.same(read('A=x#y # note\nB=\nC= # note\nD=\'$A\\n\'\nE="1\\n2"\nF= a b \nA2=b=c'), {
    A: 'x#y',
    B: '',
    C: '',
    D: '$A\\n',
    E: '1\n2',
    F: 'a b',
    A2: 'b=c',
  });
  t.match(read('A=1\nB="open\nC=3'), 'Line 2 opens a quote');
  t.match(read('A="a"b'), 'Line 1 has text after');
  t.match(read('A=1\n\nB: 2'), 'Line 3 is not KEY=VALUE');
});

t.test('berth.json explains its mistakes', async (t) => {
  t.same(parseBerthJson('// note\n{"size": {"memory": "1.5G",}, "volume": true}'), {
    size: { memory: 1536 },
    volume: 1024,
  });
  for (const [text, why] of [
    ['{"ouput": "a"}', "no setting 'ouput'. Did you mean 'output'?"],
    ['{"publish": "a"}', "Did you mean 'output'?"],
    ['{"size": {"cpu": 1}}', "no setting 'size.cpu'. Did you mean 'cpus'?"],
    ['{"start": "a"}', 'in a Procfile'],
    ['{\r\n"dir": "a"\r\n"build": "b"}', 'line 3, is not JSON: comma expected'],
    ['{"dir": "../a"}', '"dir" must be a folder inside'],
    ['{"health": "up"}', '"health" must be a path'],
    ['{"volume": "127M"}', '"volume" must be'],
    ['{"build": ""}', '"build" must be'],
    ['{"size": {"memory": 512}}', '"size.memory" must be a size'],
    ['[]', 'does not hold a JSON object'],
    ['['.repeat(1e6), 'nested too deeply'],
  ])
    t.match(
      problemOf(() => parseBerthJson(text)),
      why,
    );
});

t.test('its JSON Schema agrees', async (t) => {
  const valid = new Ajv().compile(berthJsonSchema());
  t.ok(valid({ $schema: 'x', dir: 'a', build: false, health: '/', size: { cpus: 1, memory: '512M' }, volume: '2G' }));
  for (const bad of [{ ouput: 'a' }, { build: true }, { size: { memory: 'lots' } }]) t.notOk(valid(bad));
});

property(
  t,
  'no text makes a parser fail badly',
  madeOf(
    '{',
    '}',
    '"',
    '"dir"',
    '"size"',
    '"__proto__"',
    ':',
    ',',
    '1',
    '\n',
    '\r',
    'web',
    'A',
    '=',
    "'",
    '\\',
    '#',
    ' ',
    '\0',
  ),
  (text) =>
    [() => parseProcfile(text), () => parseBerthJson(text), () => parseDotenv(Buffer.from(text))].every(failsWell),
);

property(
  t,
  'each branch gets a preview name of its own',
  fc.uniqueArray(madeOf('a', 'A', 'xn', '/', '-', '7', 'é', '字', 'long-branch-name'), { maxLength: 8 }),
  fc.integer({ min: 1, max: 55 }),
  (branches, length) => {
    const names = [];
    for (const branch of branches) names.push(previewName(branch, 'b'.repeat(length), names));
    return (
      new Set(names).size === names.length && names.every((name) => isPreviewName(name) && !/^(..--|\d+--)/.test(name))
    );
  },
);

property(
  t,
  'replacing does not depend on where chunks end',
  fc.array(madeOf('a', 'b', 'ab', 'aba', 'é')),
  async (chunks) => {
    const output = [];
    for await (const chunk of replaceInStream(
      chunks.map((each) => Buffer.from(each)),
      'aba',
      'ab',
    ))
      output.push(chunk);
    assert.equal(Buffer.concat(output).toString(), chunks.join('').replaceAll('aba', 'ab'));
  },
);

property(
  t,
  "no path leaves a mirror's folder",
  madeOf('/', '..', '.', '%2e', '%2F', '\\', 'a', '@', '?', ':', '-'),
  (path) => {
    const target = mirrorTarget(new URL('https://mirror.test/npm/'), `/${path}`);
    return (
      !target ||
      (target.origin === 'https://mirror.test' &&
        new URL(decodeURIComponent(target.pathname), target).pathname.startsWith('/npm/'))
    );
  },
);

t.test("a build's output is what it wrote", async (t) => {
  t.equal(chooseOutput(['old .', 'old ./public', 'new ./build']), 'build');
  t.equal(chooseOutput(['old ./src', 'new ./dist/app/browser', 'new ./dist/app/browser/about']), 'dist/app/browser');
  t.equal(chooseOutput(['new ./report', 'new ./_site', 'new ./_site/posts']), '_site');
  t.equal(chooseOutput(['new .', 'new ./docs']), '.');
  t.equal(chooseOutput(['old .', 'old ./public']), '.');
  t.equal(chooseOutput(['old ./src']), undefined);
});

t.test('an old code page is read rightly where it is guessed, and refused in secrets', async (t) => {
  t.equal(decodeText(Buffer.from([0x80, 0x96, 0xe9])), '€–é');
  t.match(
    problemOf(() => parseDotenv(Buffer.from('A=1\nB=\x80', 'latin1'))),
    'line 2, is not UTF-8',
  );
});

t.test('secrets are hidden in one pass, also where a line is cut', async (t) => {
  const long = 'k'.repeat(40);
  const clean = createLineSanitizer({
    A_KEY: 'hidden\n'.repeat(4000),
    B_KEY: `${long}${'b'.repeat(3000)}`,
    C_KEY: `${long}c`,
    DB: 'pg://me:letmein@host',
    NAME: 'public',
  });
  t.equal(clean('hiddenhidden public letmein!'), '[hidden][hidden] public [hidden]!');
  t.equal(clean(`${long}c, ${long}bbb`), '[hidden] [hidden]');
});
