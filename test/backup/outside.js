import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { startDns } from '../support/dns.js';

/** A data set holds this URL, port and all. So each run listens on a loopback address of its own. */
export const OUTSIDE = 'http://outside.test:18099';

/** What a data set's webhook, proxy route and domains lead to. A server reaches it with `settings`. */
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
