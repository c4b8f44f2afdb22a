import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import packets from 'dns-packet';

const [SERVER_FAILURE, NAME_ERROR] = [2, 3];

/** Sends one DNS message to a loopback port, and resolves to the response. */
export async function askOverUdp(port, message) {
  const socket = createSocket('udp4');
  socket.send(message, port, '127.0.0.1');
  const [answer] = await once(socket, 'message', { signal: AbortSignal.timeout(30_000) }).finally(() => socket.close());
  return answer;
}

/**
 * Starts a DNS server on loopback. The keys of `records` look like 'A *.berth.test'. A query for a name in `delegated`
 * is forwarded to the port that the name's function returns. A name in `broken` gets SERVFAIL.
 */
export async function startDns(t, records = {}) {
  const dns = { records, delegated: {}, broken: new Set() };

  function find(type, name) {
    const recordsOf = (kind) => records[`${kind} ${name}`] ?? records[`${kind} ${name.replace(/^[^.]+/, '*')}`];
    const [alias] = recordsOf('CNAME') ?? [];
    if (alias) return [{ type: 'CNAME', name, data: alias }, ...(type === 'CNAME' ? [] : find(type, alias))];
    return (recordsOf(type) ?? []).map((data) => ({ type, name, data }));
  }

  async function answer(message) {
    const { id, questions } = packets.decode(message);
    const [type, name] = [questions[0].type, questions[0].name.toLowerCase()];
    if (dns.delegated[name]) return askOverUdp(await dns.delegated[name](), message);
    const answers = dns.broken.has(name) ? [] : find(type, name);
    const exists = answers.length > 0 || ['A', 'AAAA', 'TXT'].some((other) => find(other, name).length > 0);
    const status = dns.broken.has(name) ? SERVER_FAILURE : exists ? 0 : NAME_ERROR;
    const flags = packets.AUTHORITATIVE_ANSWER | packets.RECURSION_AVAILABLE | status;
    return packets.encode({ id, type: 'response', flags, questions, answers });
  }

  const socket = createSocket('udp4', (message, from) =>
    answer(message)
      .then((reply) => socket.send(reply, from.port, from.address))
      .catch(() => {}),
  );
  await once(socket.bind(0, '127.0.0.1'), 'listening');
  socket.unref();
  t.teardown(() => socket.close());

  dns.address = `127.0.0.1:${socket.address().port}`;
  /** Creates the records that the output of `domain add --json` asks for. */
  dns.follow = (domains, types = ['TXT', 'A', 'CNAME']) => {
    for (const { type, name, wanted } of domains.flatMap((domain) => domain.records))
      if (types.includes(type)) records[`${type} ${name}`] = wanted;
  };
  return dns;
}

/** Adds a domain as its owner would: runs `domain add`, creates the DNS records, and runs `domain verify`. */
export async function addDomain(user, dns, name, rest) {
  dns.follow(await user.json(`domain add ${name} ${rest}`));
  return user.json(`domain verify ${name} ${rest.split(' ')[0]}`);
}
