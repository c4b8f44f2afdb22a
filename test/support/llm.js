import { once } from 'node:events';
import { must, until } from './run.js';
import { startServer } from './server.js';
import { createAdmin, createUser } from './user.js';
import { startVendor } from './vendor.js';

export const PATHS = { chat: '/chat/completions', responses: '/responses', messages: '/messages' };
const PROMPT = [{ role: 'user', content: 'Hi' }];

/** The smallest valid request for each endpoint, using the models that `startLlmServer` prices. */
export const BODIES = {
  chat: { model: 'gpt-test', messages: PROMPT },
  responses: { model: 'gpt-test', input: 'Hi' },
  messages: { model: 'claude-test', messages: PROMPT, max_tokens: 1000 },
};

/** The cost in dollars of the fake provider's default usage: 100 input tokens and 50 output tokens. */
export const USUAL_COST = '0.00105';

/**
 * Starts a server that proxies to the fake provider. Its two models cost, in dollars per million tokens, 3 for input,
 * 15 for output, 0.3 for cache reads and 3.75 for cache writes.
 */
export async function startLlmServer(t, settings = {}, start = startServer) {
  const vendor = await startVendor(t);
  const server = await start(t, { ...vendor.settings, ...settings });
  const admin = await createAdmin(server);
  const rates = '--input 3 --output 15 --cache-read 0.3 --cache-write 3.75';
  await must(
    admin.ssh('', {
      input: `admin price set gpt-test --provider openai ${rates}\nadmin price set claude-test --provider anthropic ${rates}\n`,
    }),
  );

  /** Creates a token for `user`, and returns the user with functions that call the proxy with it. */
  async function withToken(user) {
    const { id, token } = await user.json('token create --scope llm');
    const options = (headers) => ({
      method: 'POST',
      secure: false,
      headers: { authorization: `Bearer ${token}`, ...headers },
    });
    const requestBody = (kind, more) =>
      typeof more === 'string' ? more : JSON.stringify({ ...BODIES[kind], ...more });
    const open = (kind, more) =>
      server
        .open('', `/llm/v1${PATHS[kind]}`, options())
        .on('error', () => {})
        .end(requestBody(kind, more));
    return {
      ...user,
      token,
      tokenId: id,
      open,
      call: (kind, more, headers) =>
        server.get('', `/llm/v1${PATHS[kind] ?? kind}`, { ...options(headers), body: requestBody(kind, more) }),
      /** Starts a stream that stalls after its first output, and resolves to the response once that output arrives. */
      async stall(kind, more, standIn) {
        const [response] = await once(
          open(kind, { stream: true, standIn: { ending: 'stall', ...standIn }, ...more }),
          'response',
        );
        if (response.statusCode !== 200) throw new Error(`${await response.toArray()}`);
        response.ended = new Promise((resolve) => response.on('error', () => {}).on('close', resolve));
        await once(response, 'data');
        return response;
      },
      usage: () => user.json('usage'),
      lastCall: async () => (await user.json('usage -n 1')).calls[0],
      settled: () => until(() => user.json('usage').then((usage) => usage.held === '0.00' && usage)),
    };
  }

  async function customer(credit = '100') {
    const user = await withToken(await createUser(server, 'git'));
    if (credit) await must(admin.ssh(`admin credit ${user.key.fingerprint} ${credit}`));
    return user;
  }
  return { vendor, server, admin, customer, withToken };
}
