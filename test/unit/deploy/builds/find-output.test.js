import t from 'tap';
import { chooseOutput } from '#src/deploy/builds/find-output.js';

t.test('the output folder is chosen by which folders the build wrote', async (t) => {
  t.equal(chooseOutput(['old .', 'old ./public', 'new ./build']), 'build');
  t.equal(chooseOutput(['old ./src', 'new ./dist/app/browser', 'new ./dist/app/browser/about']), 'dist/app/browser');
  t.equal(chooseOutput(['new ./report', 'new ./_site', 'new ./_site/posts']), '_site');
  t.equal(chooseOutput(['new .', 'new ./docs']), '.');
  t.equal(chooseOutput(['old .', 'old ./public']), '.');
  t.equal(chooseOutput(['old ./src']), undefined);
});
