import { createHash } from 'node:crypto';

export const sha256 = (content) => createHash('sha256').update(content).digest('hex');
export const page = (content, path = 'index.html') => ({ files: [{ path, content }] });

/**
 * Returns a function that calls the API, with `token` if one is given. Its `line` looks like 'PUT /sites/blog', and an
 * object body is sent as JSON.
 */
export function apiOf(server, token, defaults = {}) {
  async function api(line, body, headers = {}) {
    const [method, path] = line.split(' ');
    const isJson = typeof body === 'object' && !Buffer.isBuffer(body);
    const payload = isJson ? JSON.stringify(body) : body;
    const defaultHeaders = {
      ...(token && { authorization: `Bearer ${token}` }),
      ...(isJson && { 'content-type': 'application/json' }),
      ...(payload !== undefined && { 'content-length': Buffer.byteLength(payload) }),
    };
    const response = await server.get('', `/api/v1${path}`, {
      ...defaults,
      method,
      body: payload,
      headers: { ...defaultHeaders, ...headers },
    });
    const parsed = response.headers['content-type']?.includes('json') ? JSON.parse(response.text) : undefined;
    return { ...response, body: parsed, code: parsed?.error?.code, message: parsed?.error?.message };
  }
  /** Resolves to the response body, and rejects unless the call succeeded. */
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
