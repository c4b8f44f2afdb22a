import { existsSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { must, ROOT, run, scratch } from './run.js';

const git = (...args) => run('git', args, { cwd: ROOT, env: { HOME: process.env.HOME } });

/** Returns whether this checkout has every required package of a lockfile, at the same path and version. */
function isInstalled({ packages }) {
  return Object.entries(packages).every(([path, { version, optional }]) => {
    if (path === '') return true;
    const manifest = join(ROOT, path, 'package.json');
    return existsSync(manifest) ? JSON.parse(readFileSync(manifest, 'utf8')).version === version : optional;
  });
}

/**
 * Builds `commit` with its own build script, and resolves to the folder. The folder is cached, because a build is slow.
 */
export async function buildRelease(commit) {
  const lockfile = await git('show', `${commit}:package-lock.json`);
  if (lockfile.status !== 0)
    throw new Error(
      `This needs the commit ${commit} in git's history. In a shallow clone, run 'git fetch --unshallow'.\n${lockfile.stderr}`,
    );
  // A build that shares this checkout's packages breaks when they change, so it is cached under a separate name.
  const sharesPackages = isInstalled(JSON.parse(lockfile.stdout));
  const folder = join(ROOT, '.tap/releases', sharesPackages ? `${commit}-borrowing` : commit);
  if (existsSync(join(folder, 'dist/.built'))) return folder;

  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  const archive = join(scratch(), 'release.tar');
  await must(git('archive', '--output', archive, commit));
  await must(run('tar', ['-xf', archive, '-C', folder]));
  if (sharesPackages) symlinkSync('../../../node_modules', join(folder, 'node_modules'));
  else {
    // npm needs the developer's settings to find its registry. Install scripts are skipped, because one of them is the
    // build.
    const args = ['ci', `--prefix=${folder}`, '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund'];
    await must(run('npm', args, { cwd: folder, env: process.env }));
  }
  await must(run(process.execPath, ['scripts/build.js'], { cwd: folder }));
  return folder;
}
