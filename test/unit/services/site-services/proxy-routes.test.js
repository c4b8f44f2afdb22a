import t from 'tap';
import { resolveRouteUrl } from '#src/services/site-services/proxy-routes.js';
import { madeOf, property } from '../../../support/property.js';

property(
  t,
  "a proxied path stays under the route's URL, even if the upstream decodes it twice",
  madeOf('a', '/', '.', '..', '%2e', '%2F', '%25', '%5c', '\\', '?', '#', '@', ';', '\t', '2e'),
  (path) => {
    const url = resolveRouteUrl('https://api.test/v1/', path);
    const decodedTwice = url && unescape(unescape(url.pathname));
    return (
      !url ||
      (url.origin === 'https://api.test' &&
        !url.search &&
        new URL(`https://api.test${decodedTwice}`).pathname.startsWith('/v1/'))
    );
  },
);
