import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { CACHE, startMachineServer } from '../support/machines.js';
import { must, run, scratch, start, until } from '../support/run.js';
import { berth, PROGRAM } from '../support/server.js';
import { createUser } from '../support/user.js';

/** Mounts /dev/null over the program in its first argument, and then runs the remaining arguments. */
const HIDE_PROGRAM = `import ctypes, os, sys
assert ctypes.CDLL(None).mount(b'/dev/null', sys.argv[1].encode(), None, 4096, None) == 0
os.execv(sys.argv[2], sys.argv[2:])`;

t.test(
  'without system packages the server still serves sites, and new, doctor and setup say what is missing',
  async (t) => {
    // Hide bubblewrap in a mount namespace. Without root, that needs a user namespace too.
    const bwrap = (await must(run('sh', ['-c', 'command -v bwrap']))).trim();
    const userNamespace = process.getuid() === 0 ? [] : ['--map-current-user', '--keep-caps'];
    const withoutBwrap = [
      'unshare',
      ...userNamespace,
      '--mount',
      'python3',
      '-c',
      HIDE_PROGRAM,
      bwrap,
      process.execPath,
      PROGRAM,
    ];
    const server = await startMachineServer(t, {}, { command: [...withoutBwrap, 'serve'] });
    const user = await createUser(server, 'carol');
    await user.site('blog', { 'index.html': 'served' });
    t.equal(await server.text('blog'), 'served');
    t.match(await user.ssh('new'), { status: 1, stderr: /lacks bubblewrap.\n.*berth setup/ });
    t.match(await run(withoutBwrap[0], [...withoutBwrap.slice(1), 'doctor']), {
      status: 1,
      stdout: /problem +Machines need: bubblewrap.\n +Run 'berth setup'/,
    });
    t.match(await run(withoutBwrap[0], [...withoutBwrap.slice(1), 'setup', '--no-packages']), {
      status: 1,
      stderr: /lacks bubblewrap/,
    });
  },
);

t.test('setup skips finished work, shares one build between runs, and leaves nothing when interrupted', async (t) => {
  t.match(await berth(['setup'], { BERTH_CACHE: CACHE }), { status: 0, stderr: /^The base image \w+ is ready.\n$/ });

  // An npm that hangs stops the build at its first step, with nothing downloaded.
  const folder = scratch();
  await must(
    run('sh', ['-c', `printf '#!/bin/sh\\necho >>${folder}/calls; exec sleep 600\\n' > npm; chmod +x npm`], {
      cwd: folder,
    }),
  );
  const env = { BERTH_CACHE: join(folder, 'cache'), PATH: `${folder}:${process.env.PATH}` };
  const runs = [1, 2].map(() => start(process.execPath, [PROGRAM, 'setup'], { env }));
  await until(
    () => runs.every((each) => each.stderr().includes('downloading Node')) && existsSync(join(folder, 'calls')),
  );
  t.equal(await must(run('cat', [join(folder, 'calls')])), '\n');
  for (const { child } of runs) child.kill('SIGINT');
  for (const { done } of runs) t.match(await done, { status: 1, stderr: /not finished/ });
  t.same(readdirSync(join(folder, 'cache/images')), ['build.lock']);
});
