import { must } from '../support/run.js';

export const bearer = ({ token }) => ({ authorization: `Bearer ${token}` });

/**
 * Returns a function that publishes a site as `owner` and applies its settings. That resolves to a client for the site's
 * services, which takes a line such as 'GET /kv', and has the `warnings` of the publish.
 */
export function createSitePublisher(server, owner, api) {
  return async function publishSite(name, settings, files = {}) {
    const { warnings } = await api.must(`PUT /sites/${name}`, { files: { 'index.html': 'front', ...files } });
    if (settings) await must(owner.ssh(`set ${name} ${settings}`));
    async function call(line, body, headers = {}) {
      const [method, path] = line.split(' ');
      const answer = await server.get(name, `/_berth${path}`, { method, body, headers });
      const parsed =
        answer.text && answer.headers['content-type']?.includes('json') ? JSON.parse(answer.text) : undefined;
      return { ...answer, body: parsed, code: parsed?.error?.code, message: parsed?.error?.message };
    }
    return Object.assign(call, { warnings });
  };
}
