import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { startDns } from '../support/dns.js';

/** A data set stores this URL with its port, so each run listens on its own loopback address. */
export const OUTSIDE = 'http://outside.test:18099';

/** Starts the HTTP and DNS servers behind a data set's webhook, proxy route and domains. Give Berth the `settings`. */
export async function startOutside(t) {
  const address = `127.77.${randomInt(1, 255)}.${randomInt(1, 255)}`;
  const requests = [];
  const listener = createServer(async (request, response) => {
    requests.push({ path: request.url, headers: request.headers, body: `${Buffer.concat(await request.toArray())}` });
    response.end('outside');
  });
  await once(listener.listen(new URL(OUTSIDE).port, address), 'listening');
  listener.unref();
  t.teardown(() => listener.close().closeAllConnections());
  const dns = await startDns(t, { 'A localhost': ['127.0.0.1'], 'A outside.test': [address] });
  const settings = { BERTH_OUTBOUND: 'none', BERTH_OUTBOUND_ALLOW: address, BERTH_DNS_SERVERS: dns.address };
  return { requests, dns, settings };
}
