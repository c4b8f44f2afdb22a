import assert from 'node:assert/strict';
import t from 'tap';
import { json, said, startAppServer, untilBorrowed, webApp } from '../support/apps.js';
import { noExtraItems } from '../support/patterns.js';
import { must } from '../support/run.js';
import { createUser } from '../support/user.js';

const server = await startAppServer(t, { BERTH_LIMIT_PREVIEWS: '3' });
const user = await createUser(server, 'git');
const bearerOf = async (someone) => ({
  headers: { authorization: `Bearer ${(await someone.json('token create --scope read')).token}` },
});
const asOwner = await bearerOf(user);
const namesWith = async (text) => (await user.json(`ls ${text}`)).map(({ name }) => name);

t.afterEach(() => assert.deepEqual(server.errors(), []));

t.test("a preview is private, and has neither production's secrets nor its volume", async (t) => {
  const repository = await user.site('shop', webApp('live', { 'berth.json': json({ volume: true }) }));
  await must(user.ssh('env set shop SECRET=production'));
  await server.get('shop', '/count');
  await repository.commit({ version: 'trial' });
  const pushed = await repository.push('-o', 'preview', 'HEAD:Feature/New_Cart');
  const name = 'feature-new-cart--shop';
  t.match(said(pushed), `Live at https://${name}.localhost`);

  t.equal(await server.text('shop'), 'live');
  const unknown = await server.get('other--shop', '/', { secure: false });
  for (const options of [{}, await bearerOf(await createUser(server, 'git'))])
    t.has(await server.get(name, '/', options), { status: 404, text: unknown.text.replaceAll('other--shop', name) });
  t.equal((await server.get(name, '/', asOwner)).text, 'trial');
  t.has(JSON.parse((await server.get(name, '/env', asOwner)).text), { SECRET: undefined, BERTH_NAME: name });
  t.equal((await server.get(name, '/read?file=/data/count', asOwner)).text, 'missing');

  await must(user.ssh(`share public ${name}`));
  await repository.commit({ version: 'second' });
  await must(repository.push('HEAD:Feature/New_Cart'));
  t.equal(await server.text(name), 'second', 'later pushes need no option');
  t.has(await user.json(`show ${name}`), { previewOf: 'shop', kind: 'app', sleep: 900 });

  t.match(said(await repository.push(':Feature/New_Cart')), `Removed the preview ${name}`);
  t.equal((await server.get(name, '/', { secure: false })).status, 404);
  await untilBorrowed(server, 1);
  await must(user.ssh('rm shop --yes'));
});

t.test('a push with -o preview never changes production', async (t) => {
  const repository = await user.repository('blog', { 'index.html': 'first' });
  await must(repository.push('-o', 'preview', 'HEAD:early'));
  t.match(await user.json('show blog'), { state: 'empty', branch: null });
  await must(repository.push());
  await repository.commit({ 'index.html': 'second', _headers: '/*\n  Cache-Control: public, max-age=999' });
  t.match(await repository.push('-o', 'preview', 'HEAD'), { status: 1, stderr: 'is the deploy branch' });
  t.equal(await server.text('blog'), 'first');
  t.match(
    said(await repository.push('-o', 'preveiw', '-o', 'ci.skip', 'HEAD:draft')),
    /Did you mean 'preview'.*deploy blog --preview draft/s,
  );

  await must(user.ssh('deploy blog --preview draft'));
  for (const _ of [1, 2])
    t.has(await server.get('draft--blog', '/', asOwner), {
      text: 'second',
      headers: { 'cache-control': 'private, no-cache' },
    });
  t.equal((await server.get('draft--blog')).status, 404, 'an answer given to the owner is not cached for others');

  await must(user.ssh('set blog previews=true'));
  await must(repository.push('HEAD:Draft'));
  t.match(await namesWith('blog'), noExtraItems(['blog', 'draft--blog', /^draft-\w{6}--blog$/, 'early--blog']));
  t.match(await repository.push('HEAD:more'), { status: 1, stderr: '3 previews, which is the limit' });
});

t.test('previews are renamed and removed with their app', async (t) => {
  const repository = await user.site('journal', { 'index.html': 'first' });
  for (const branch of ['early', 'draft']) await must(repository.push('-o', 'preview', `HEAD:${branch}`));
  for (const line of ['rename draft--journal other', 'set draft--journal branch=main', 'new --repo draft--journal'])
    t.match(await user.ssh(line), { status: 1, stderr: 'is a preview' }, line);
  t.match(await user.git(['ls-remote', user.remote('draft--journal')]), { stderr: 'is a preview' });
  await must(user.ssh('rename journal diary'));
  t.equal((await server.get('early--diary', '/', asOwner)).text, 'first');
  t.equal((await server.get('early--journal', '/', { ...asOwner, secure: false })).status, 404);
  await must(user.ssh('rm diary --yes'));
  t.same([await namesWith('journal'), await namesWith('diary')], [[], []]);
  t.same(await server.sql("select name from names where name like '%--journal' or name like '%--diary'"), []);
});
