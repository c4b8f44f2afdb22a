import t from 'tap';
import { mirrorTarget } from '#src/machines/guest/package-mirrors.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  "a requested path cannot escape the mirror's base URL",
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
