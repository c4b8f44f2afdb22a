import t from 'tap';
import { scratch } from '../support/run.js';
import { ANY_PORTS, berth } from '../support/server.js';

t.test('TLS settings that conflict or are invalid are refused at startup', async (t) => {
  const cases = [
    [{ BERTH_TLS: 'proxy' }, /BERTH_TRUSTED_PROXIES/],
    [{ BERTH_TLS: 'acme' }, /Let's Encrypt issues no certificates for localhost/],
    [{ BERTH_TLS_CERT: 'cert.pem' }, /go together/],
    [{ BERTH_ACME_DNS_PORT: '0' }, /requires ACME/],
    [{ BERTH_ACME_URL: 'http://127.0.0.1/dir' }, /must be a URL such as https/],
    [{ BERTH_DNS_SERVERS: '127.0.0.1:0' }, /up to 5 addresses/],
  ];
  for (const [settings, stderr] of cases)
    t.match(await berth(['serve'], { ...ANY_PORTS, BERTH_DATA: scratch(), ...settings }), { status: 2, stderr });
});
