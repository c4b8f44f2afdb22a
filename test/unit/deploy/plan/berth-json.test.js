import Ajv from 'ajv';
import t from 'tap';
import { berthJsonSchema, parseBerthJson } from '#src/deploy/plan/berth-json.js';
import { property } from '../../../support/property.js';
import { malformedConfig } from '../../generators.js';
import { errorTextOf, passesOrSuggestsFix } from '../../outcomes.js';

t.test('berth.json may have comments and trailing commas, and its sizes become MiB', async (t) => {
  t.strictSame(parseBerthJson('// note\n{"size": {"memory": "1.5G",}, "volume": true}'), {
    size: { memory: 1536 },
    volume: 1024,
  });
});

t.test('an invalid berth.json is rejected with an explanation', async (t) => {
  for (const [text, message] of [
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
      errorTextOf(() => parseBerthJson(text)),
      message,
    );
});

t.test('the JSON Schema accepts valid settings and rejects invalid ones', async (t) => {
  const isValid = new Ajv().compile(berthJsonSchema());
  t.ok(isValid({ $schema: 'x', dir: 'a', build: false, health: '/', size: { cpus: 1, memory: '512M' }, volume: '2G' }));
  for (const bad of [{ ouput: 'a' }, { build: true }, { size: { memory: 'lots' } }]) t.notOk(isValid(bad));
});

property(t, 'any text parses as berth.json, or is rejected with a suggested fix', malformedConfig, (text) =>
  passesOrSuggestsFix(() => parseBerthJson(text) !== undefined),
);
