import { createHash } from 'node:crypto';

export const sha256 = (content) => createHash('sha256').update(content).digest('hex');
export const page = (content, path = 'index.html') => ({ files: [{ path, content }] });

/** Calls the API, with a token or none. `line` is such as 'PUT /sites/blog', and a body that is an object goes as JSON. */
export function apiOf(server, token, defaults = {}) {
  async function api(line, body, headers = {}) {
    const [method, path] = line.split(' ');
    const isJson = typeof body === 'object' && !Buffer.isBuffer(body);
    const sent = isJson ? JSON.stringify(body) : body;
    const own = {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(isJson && { 'content-type': 'application/json' }),
      ...(sent !== undefined && { 'content-length': Buffer.byteLength(sent) }),
    };
    const answer = await server.get('', `/api/v1${path}`, {
      ...defaults,
      method,
      body: sent,
      headers: { ...own, ...headers },
    });
    const parsed = answer.headers['content-type']?.includes('json') ? JSON.parse(answer.text) : undefined;
    return { ...answer, body: parsed, code: parsed?.error?.code, message: parsed?.error?.message };
  }
  /** Resolves to the answer's body, and rejects unless the call worked. */
  api.must = async (...args) => {
    const { status, text, body } = await api(...args);
    if (status >= 300) throw new Error(`${args[0]} answered ${status}: ${text}`);
    return body;
  };
  return Object.assign(api, { token });
}

export async function apiAs(server, user, flags = '--scope read,deploy,machines') {
  return apiOf(server, (await user.json(`token create ${flags}`)).token);
}
