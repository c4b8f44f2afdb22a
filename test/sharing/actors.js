import { startAppServer } from '../support/apps.js';
import { startDns } from '../support/dns.js';
import { must } from '../support/run.js';
import { createAdmin, createUser } from '../support/user.js';

/** `key` is the owner's deploy key for 'site', and `operator` administers the server. */
export const ACTORS = ['locked', 'stranger', 'operator', 'key', 'view', 'deploy', 'admin', 'owner'];
export const [OK, FORBIDDEN, NOT_FOUND] = ['ok', 'forbidden', 'not_found'];

// Each list has the expected outcome for each actor, in the order of ACTORS. It is named for who is allowed.
export const EVERY_KEY = ['locked', OK, OK, OK, OK, OK, OK, OK];
export const EVERY_ACCOUNT = ['locked', OK, OK, FORBIDDEN, OK, OK, OK, OK];
export const VIEWERS = ['locked', NOT_FOUND, NOT_FOUND, OK, OK, OK, OK, OK];
export const PUSHERS = ['locked', NOT_FOUND, NOT_FOUND, OK, FORBIDDEN, OK, OK, OK];
export const DEPLOYERS = ['locked', NOT_FOUND, NOT_FOUND, FORBIDDEN, FORBIDDEN, OK, OK, OK];
export const ADMINS = ['locked', NOT_FOUND, NOT_FOUND, FORBIDDEN, FORBIDDEN, FORBIDDEN, OK, OK];
export const OWNER = ['locked', NOT_FOUND, NOT_FOUND, FORBIDDEN, FORBIDDEN, FORBIDDEN, FORBIDDEN, OK];
export const OPERATOR = ['locked', FORBIDDEN, OK, FORBIDDEN, FORBIDDEN, FORBIDDEN, FORBIDDEN, FORBIDDEN];

const LOGINS = ['owner', 'admin', 'deploy', 'view', 'stranger', 'locked'];
const ROLES = { admin: 'admin', deploy: 'deploy', view: 'view', locked: 'admin' };

/** Gives each actor who has a role that role on `name`. */
export function shareWithActors(owner, name) {
  const lines = Object.entries(ROLES).map(([who, role]) => `share add ${name} the-${who} --role ${role}\n`);
  return must(owner.ssh('', { input: lines.join('') }));
}

/** Creates an account that has no role yet. */
export async function createAccount(server, handle) {
  const user = await createUser(server, handle);
  await must(user.ssh('whoami'));
  return user;
}

/** Starts a server with a user for each actor. The owner has shared the site 'site' and the machine 'box'. */
export async function startServerWithActors(t) {
  const server = await startAppServer(t, { BERTH_DNS_SERVERS: (await startDns(t)).address });
  const users = Object.fromEntries(
    await Promise.all(LOGINS.map(async (login) => [login, await createAccount(server, `the-${login}`)])),
  );
  Object.assign(users, { operator: await createAdmin(server), key: await createUser(server, 'git') });
  const { owner } = users;

  const repository = await owner.site('site', { 'index.html': 'one' });
  await must(repository.deploy({ 'index.html': 'two' }));
  await must(owner.ssh('new box'));
  await must(users.key.join((await owner.json('key add --app site')).code));
  await Promise.all(['site', 'box'].map((name) => shareWithActors(owner, name)));
  await must(users.operator.ssh('admin lock the-locked'));

  return { server, users, repository };
}
