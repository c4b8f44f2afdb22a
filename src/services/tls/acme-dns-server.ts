import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { createServer, isIPv6, type Socket } from 'node:net';
import dns, { type Answer, type Packet } from 'dns-packet';
import { explainListenError, listen } from '../../lib/net/listen.js';
import type { ChallengeStore } from './acme-challenges.js';

const VARIABLES = { port: 'BERTH_ACME_DNS_PORT', host: 'BERTH_ACME_DNS_HOST' };
const MAX_QUERY_BYTES = 1024;
const MAX_CONNECTIONS = 64;
const TCP_TIMEOUT_MS = 5000;
const [NAME_ERROR, NOT_IMPLEMENTED, REFUSED] = [3, 4, 5];
const PORT_TRIES = 5;

/**
 * Answers a DNS query as the authoritative server of the single zone `_acme-challenge.DOMAIN`. It refuses other names
 * and never recurses. Returns undefined for a malformed query.
 */
export function answerQuery(query: Buffer, domain: string, texts: string[]): Buffer | undefined {
  const zone = `_acme-challenge.${domain}`;
  try {
    const { id, type, questions = [], flags = 0 } = dns.decode(query);
    const [question] = questions;
    if (type !== 'query' || !question || questions.length > 1) return undefined;
    // Echo the name exactly. Resolvers randomise its case, and accept only an answer that matches.
    const { name } = question;
    const reply = (status: number, sections?: Packet): Buffer =>
      dns.encode({ id, type: 'response', questions, flags: (flags & dns.RECURSION_DESIRED) | status, ...sections });
    // These four bits are the opcode. Only 0, a standard query, is supported.
    if ((flags >> 11) & 15) return reply(NOT_IMPLEMENTED);
    if (!`.${name}`.toLowerCase().endsWith(`.${zone}`)) return reply(REFUSED);

    const times = { serial: 1, refresh: 3600, retry: 600, expire: 86_400, minimum: 1 };
    const soa: Answer = {
      type: 'SOA',
      name: zone,
      ttl: 1,
      data: { mname: domain, rname: `hostmaster.${domain}`, ...times },
    };
    if (name.length > zone.length) return reply(dns.AUTHORITATIVE_ANSWER | NAME_ERROR, { authorities: [soa] });
    const records: Answer[] = [
      { ...soa, name },
      { type: 'NS', name, ttl: 3600, data: domain },
      ...texts.map((data): Answer => ({ type: 'TXT', name, ttl: 1, data })),
    ];
    const answers = records.filter((record) => record.type === question.type);
    return reply(dns.AUTHORITATIVE_ANSWER, answers.length > 0 ? { answers } : { authorities: [soa] });
  } catch {
    return undefined;
  }
}

function serveTcp(socket: Socket, answer: (query: Buffer) => Buffer | undefined): void {
  const timeout = setTimeout(() => socket.destroy(), TCP_TIMEOUT_MS);
  let buffered = Buffer.alloc(0);
  socket.on('error', () => {}).once('close', () => clearTimeout(timeout));
  socket.on('data', (chunk: Buffer) => {
    buffered = Buffer.concat([buffered, chunk]);
    while (buffered.length >= 2 && buffered.length >= 2 + buffered.readUInt16BE()) {
      const end = 2 + buffered.readUInt16BE();
      const reply = end <= MAX_QUERY_BYTES ? answer(buffered.subarray(2, end)) : undefined;
      if (!reply || !socket.write(Buffer.concat([Buffer.of(reply.length >> 8, reply.length & 255), reply])))
        return void socket.destroy();
      buffered = buffered.subarray(end);
    }
  });
}

/** Answers the CA's DNS challenges, over UDP and TCP. */
export async function startDnsResponder(
  options: { host: string; port: number; domain: string; challenges: ChallengeStore },
  tries = PORT_TRIES,
): Promise<{ port: number; close(): void }> {
  const { host, domain, challenges } = options;
  const answer = (query: Buffer): Buffer | undefined => answerQuery(query, domain, challenges.dnsAnswers(domain));
  const tcp = Object.assign(
    createServer((socket) => serveTcp(socket.unref(), answer)),
    { maxConnections: MAX_CONNECTIONS },
  );
  const port = await listen(tcp, { host, port: options.port, variables: VARIABLES });
  const udp = createSocket(isIPv6(host) ? 'udp6' : 'udp4', (query, from) => {
    const reply = query.length <= MAX_QUERY_BYTES && from.port > 0 ? answer(query) : undefined;
    if (reply) udp.send(reply, from.port, from.address, () => {});
  });
  function close(): void {
    tcp.close();
    udp.close();
  }
  try {
    await once(udp.bind(port, host), 'listening');
  } catch (error) {
    close();
    // A random port that was free for TCP may be taken for UDP, so try another.
    if (options.port === 0 && tries > 1) return startDnsResponder(options, tries - 1);
    throw explainListenError(error, { host, port, variables: VARIABLES });
  }
  for (const server of [tcp, udp]) server.on('error', () => {});
  return { port, close };
}
