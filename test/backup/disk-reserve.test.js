import t from 'tap';
import { apiAs, page, sha256 } from '../support/api.js';
import { startServer } from '../support/server.js';
import { createUser } from '../support/user.js';

t.test(
  'when only the disk reserve is free, pushes and uploads are refused, but serving and removal work',
  async (t) => {
    const server = await startServer(t);
    const user = await createUser(server, 'git');
    const blog = await user.site('blog', { 'index.html': 'blog' });
    await user.site('unwanted', { 'index.html': 'unwanted' });
    await server.stop();
    await server.start({ BERTH_LIMIT_DISK_RESERVE: '900000G' });
    const before = await server.text('blog');
    t.match(await blog.deploy({ 'index.html': 'more' }), { status: /[^0]/, stderr: /disk is full/ });
    t.match(await (await apiAs(server, user))('PUT /sites/blog', page('more')), { code: 'disk_full' });
    t.match(await user.ssh(`upload put ${sha256('more')} 4`, { input: 'more' }), { status: 1, stderr: /disk is full/ });
    t.equal(await server.text('blog'), before);
    t.equal((await user.ssh('rm unwanted --yes')).status, 0);
  },
);
