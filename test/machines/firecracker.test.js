import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import Ajv from 'ajv';
import t from 'tap';
import { parse } from 'yaml';
import { machineFolders, startMachineServer } from '../support/machines.js';
import { BASE_ENV, ROOT } from '../support/run.js';
import { berth } from '../support/server.js';
import { createUser } from '../support/user.js';
import { driverContract } from './contract.js';

const PATH = [join(ROOT, 'test/support/firecracker'), dirname(process.execPath), BASE_ENV.PATH].join(':');

/** Checks requests against Firecracker's own Swagger file, which is not part of this project. */
function checkAgainstSpecification(t, requests, file) {
  const { paths, definitions } = parse(readFileSync(file, 'utf8'));
  const strictDefinitions = Object.fromEntries(
    Object.entries(definitions).map(([name, schema]) => [name, { additionalProperties: false, ...schema }]),
  );
  const ajv = new Ajv({ strict: false, validateFormats: false });
  for (const { method, path, body } of requests) {
    const [, operations] = Object.entries(paths).find(([pattern]) =>
      new RegExp(`^${pattern.replace(/\{\w+\}/, '\\w+')}$`).test(path),
    );
    const { schema } = operations[method.toLowerCase()].parameters.find((parameter) => parameter.in === 'body');
    t.ok(
      ajv.validate({ ...schema, definitions: strictDefinitions }, body),
      `${method} ${path} fits the specification: ${ajv.errorsText()}`,
    );
  }
}

function firecrackerTests(t, { server }) {
  t.test("the disk's writes are flushed, and a copy is made while paused", async (t) => {
    const requests = machineFolders(server)
      .map((id) =>
        readFileSync(join(server.data, 'machines', id, 'jail/firecracker', id, 'root/requests.jsonl'), 'utf8'),
      )
      .flatMap((log) =>
        log
          .trim()
          .split('\n')
          .map((line) => JSON.parse(line)),
      );
    t.equal(requests.find(({ path }) => path === '/drives/disk').body.cache_type, 'Writeback');
    t.same(
      requests.flatMap(({ body }) => body.state ?? []),
      ['Paused', 'Resumed'],
    );
    if (process.env.FIRECRACKER_SPEC) checkAgainstSpecification(t, requests, process.env.FIRECRACKER_SPEC);
  });

  t.test('the doctor warns that the driver has never run on real hardware', async (t) => {
    t.match((await berth(['doctor', '--runtime', 'firecracker'], { PATH })).stdout, 'has never run on real hardware');
  });
}

if (process.getuid() === 0) {
  t.test('the firecracker driver meets the driver contract', async (t) => {
    await driverContract(t, 'firecracker', { settings: { PATH }, more: (context) => firecrackerTests(t, context) });
  });
} else {
  t.test('without root, which the jailer needs, new says so and leaves nothing', async (t) => {
    const server = await startMachineServer(t, { BERTH_RUNTIME: 'firecracker', PATH });
    t.match(await (await createUser(server, 'alice')).ssh('new'), { status: 1, stderr: /run as root/ });
    t.same(machineFolders(server), []);
  });
}
