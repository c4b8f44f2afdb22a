import t from 'tap';
import { readConfig } from '#src/config/config.js';

t.test('certificates come from ACME only for a domain that a public CA can issue for', async (t) => {
  const source = (domain) => readConfig({ BERTH_DOMAIN: domain }).tls.source;
  for (const domain of ['berth.dev', 'a.b.co.uk']) t.equal(source(domain), 'acme', domain);
  for (const domain of ['localhost', 'a.test', 'a.example.com', 'a.internal', 'a.local', 'a.home.arpa', 'nas'])
    t.equal(source(domain), 'local', domain);
});
