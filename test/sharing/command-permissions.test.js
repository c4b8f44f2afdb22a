import { join } from 'node:path';
import t from 'tap';
import { createCommandTable } from '#src/commands/command-table.js';
import { sha256 } from '../support/api.js';
import { scratch, start } from '../support/run.js';
import {
  ACTORS,
  ADMINS,
  createAccount,
  DEPLOYERS,
  EVERY_ACCOUNT,
  EVERY_KEY,
  FORBIDDEN,
  NOT_FOUND,
  OK,
  OPERATOR,
  OWNER,
  PUSHERS,
  shareWithActors,
  startServerWithActors,
  VIEWERS,
} from './actors.js';

const { server, users } = await startServerWithActors(t);
const { owner } = users;
await Promise.all([owner.site('app', { Procfile: 'worker: sleep 9999\n' }), createAccount(server, 'the-bystander')]);
await shareWithActors(owner, 'app');

/** For a command that passes the permission check, and then fails with `code`. */
const failing = (code, answers) => answers.map((answer) => (answer === OK ? code : answer));
/** For a command that would create the name if it were free. */
const orTaken = (answers) => answers.map((answer) => (answer === NOT_FOUND ? 'name_taken' : answer));
const NOT_FOUND_FOR_ACCOUNTS = failing(NOT_FOUND, EVERY_ACCOUNT);

/** Rows run in order. WHO stands for the actor, and the owner runs `before` ahead of each actor who is allowed. */
const TABLE = [
  ['help', EVERY_KEY],
  ['whoami', EVERY_KEY],
  ['limits', EVERY_KEY],
  ['ls', EVERY_KEY],
  ['show site', VIEWERS],
  ['show box', VIEWERS.with(3, FORBIDDEN)],
  ['logs site', PUSHERS],
  ['logs app', DEPLOYERS],
  ['releases site', PUSHERS],
  ['rollback site 1', PUSHERS, { before: 'deploy site' }],
  ['deploy site', PUSHERS],
  ['publish site', orTaken(PUSHERS), { input: '<h1>Published</h1>' }],
  ['publish site --labels a', orTaken(ADMINS), { input: '<h1>Published</h1>' }],
  ['patch site --as a.txt', PUSHERS, { input: 'a' }],
  ['files site', PUSHERS],
  ['cat site a.txt', PUSHERS],
  ['archive site', failing('usage', PUSHERS)],
  ['fork site fork-WHO', DEPLOYERS],
  ['claim none', NOT_FOUND_FOR_ACCOUNTS],
  ['upload check site', ['locked', OK, OK, OK, FORBIDDEN, OK, OK, OK], { input: '{"files": {"a": ""}}' }],
  [`upload put ${sha256('a')} 1`, EVERY_KEY, { input: 'a' }],
  [`upload status ${sha256('a')}`, EVERY_KEY],
  ['stats site', DEPLOYERS],
  ['kv set site a 1', DEPLOYERS],
  ['kv get site a', DEPLOYERS],
  ['kv ls site', DEPLOYERS],
  ['kv rm site b', failing(NOT_FOUND, DEPLOYERS)],
  ['kv clear site --yes', DEPLOYERS],
  ['proxy secret set site KEY --host api.test', DEPLOYERS, { input: 'not-a-real-one' }],
  ['proxy show site', DEPLOYERS],
  ['proxy secret rm site NONE', failing(NOT_FOUND, DEPLOYERS)],
  ['ps app', DEPLOYERS],
  ['scale app web=1', DEPLOYERS],
  ['set site spa=true', ADMINS],
  [`set site billing=${owner.key.fingerprint}`, OWNER],
  ['env set site A=1', DEPLOYERS],
  ['env ls site --show', DEPLOYERS],
  ['env unset site A', DEPLOYERS],
  ['env import site', DEPLOYERS, { input: 'B=2' }],
  ['ssh box true', DEPLOYERS],
  ['ssh app true', DEPLOYERS],
  ['restart box', DEPLOYERS],
  ['stop box', DEPLOYERS],
  ['resize box --cpus 1', ADMINS],
  ['tag box shared', ADMINS],
  ['cp box copy', OWNER],
  ['snapshot create box kept', OWNER],
  ['start box', DEPLOYERS],
  ['snapshot ls', EVERY_ACCOUNT],
  ['snapshot rm kept --yes', [...NOT_FOUND_FOR_ACCOUNTS.slice(0, -1), OK]],
  ['ssh-config', EVERY_ACCOUNT],
  ['create of-WHO', EVERY_ACCOUNT],
  ['new --image none', NOT_FOUND_FOR_ACCOUNTS],
  ['new --repo site --cpus 1000', failing('bad_size', OWNER)],
  ['run --image none true', NOT_FOUND_FOR_ACCOUNTS],
  ['run --app app true', OWNER],
  ['image ls', EVERY_ACCOUNT],
  ['image import Bad', failing('usage', EVERY_ACCOUNT)],
  ['image rm none --yes', NOT_FOUND_FOR_ACCOUNTS],
  ['share password site', ADMINS],
  ['share public site', ADMINS],
  ['share private site', ADMINS],
  ['share port box 3000', ADMINS],
  ['share show site', ADMINS],
  ['share add site the-bystander', ADMINS],
  ['share rm site the-bystander', ADMINS, { before: 'share add site the-bystander' }],
  ['share link site', ADMINS],
  ['share revoke site all', ADMINS],
  ['domain add site roles.test', OWNER],
  ['domain verify site', ADMINS],
  ['domain ls site', DEPLOYERS],
  ['domain rm site roles.test', OWNER],
  ['usage', EVERY_ACCOUNT],
  ['budget', EVERY_ACCOUNT],
  ['budget set --daily 1', EVERY_ACCOUNT],
  ['budget set --machine box --daily 1', OWNER],
  ['budget rm', EVERY_ACCOUNT],
  ['llm models', EVERY_ACCOUNT],
  ['llm key set openai', EVERY_ACCOUNT, { input: 'sk-0123456789abcdef' }],
  ['llm key ls', EVERY_ACCOUNT],
  ['llm key rm openai', EVERY_ACCOUNT],
  ['webhook add http://localhost/ --events credit', EVERY_ACCOUNT],
  ['webhook add http://localhost/ --events budget --only site', OWNER],
  ['webhook ls', EVERY_ACCOUNT],
  ['webhook test none', NOT_FOUND_FOR_ACCOUNTS],
  ['webhook log', EVERY_ACCOUNT],
  ['webhook retry none', NOT_FOUND_FOR_ACCOUNTS],
  ['webhook rm none --yes', NOT_FOUND_FOR_ACCOUNTS],
  ['audit', EVERY_ACCOUNT],
  ['key add', EVERY_ACCOUNT],
  ['key add --app site', DEPLOYERS],
  ['key ls', EVERY_ACCOUNT],
  ['key rm none --yes', NOT_FOUND_FOR_ACCOUNTS],
  ['token create', EVERY_KEY],
  ['token create --app app', DEPLOYERS],
  ['token ls', EVERY_ACCOUNT],
  ['token rm none --yes', failing(NOT_FOUND, EVERY_KEY)],
  ['login', EVERY_ACCOUNT],
  ['session ls', EVERY_ACCOUNT],
  ['session rm all', EVERY_ACCOUNT],
  ['admin invite', OPERATOR],
  ['admin accounts', OPERATOR],
  ['admin lock the-bystander', OPERATOR],
  ['admin unlock the-bystander', OPERATOR],
  ['admin recover the-bystander', OPERATOR],
  ['admin audit', OPERATOR],
  ['admin tier set large --machines 20', OPERATOR],
  ['admin tier the-bystander large', OPERATOR],
  ['admin tier ls', OPERATOR],
  ['admin status', OPERATOR],
  ['admin nodes', OPERATOR],
  ['admin df', OPERATOR],
  ['admin prune', OPERATOR],
  ['admin reports', OPERATOR],
  ['admin dismiss site', OPERATOR],
  ['admin takedown box', OPERATOR],
  ['admin restore box', OPERATOR],
  ['admin certificates', OPERATOR],
  ['admin certificates retry', OPERATOR],
  ['admin credit the-bystander 1', OPERATOR],
  ['admin usage', OPERATOR],
  ['admin provider add local --url http://127.0.0.1:1/v1 --no-key', OPERATOR],
  ['admin provider ls', OPERATOR],
  ['admin price set small --provider local --input 1 --output 1', OPERATOR],
  ['admin price ls', OPERATOR],
  ['admin price markup 5', OPERATOR],
  ['admin price rm small', OPERATOR],
  ['admin provider rm local --yes', OPERATOR],
  ['share leave app', [...VIEWERS.with(3, FORBIDDEN).slice(0, -1), 'own_account']],
  ['rename box crate', OWNER],
  ['rm crate --yes', OWNER],
  ['handle now-WHO', EVERY_ACCOUNT],
  ['account export', failing('usage', EVERY_ACCOUNT)],
  ['admin delete the-bystander --yes', OPERATOR],
  ['account delete --yes', EVERY_ACCOUNT.with(2, 'last_admin')],
];

t.test('the table has a row for every command', async (t) => {
  const names = createCommandTable({})
    .map(({ name }) => name)
    .sort((a, b) => b.length - a.length);
  const covered = TABLE.map(([line]) => names.find((name) => `${line} `.startsWith(`${name} `)));
  t.same(
    names.filter((name) => !covered.includes(name)),
    [],
  );
});

t.test('every command gives each actor its expected answer', async (t) => {
  const folder = scratch();
  const shared = (who) => ['-S', join(folder, who)];
  for (const who of ACTORS) {
    const master = start('ssh', users[who].sshArgs('-M', '-N', ...shared(who)));
    t.teardown(() => master.child.kill() && master.done);
  }
  async function answer(who, line, { input } = {}) {
    const { stdout } = await users[who].ssh(`--json ${line.replace('WHO', who)}`, { options: shared(who), input });
    return JSON.parse(stdout).error?.code ?? OK;
  }
  for (const [line, expected, options] of TABLE) {
    const answers = {};
    for (const [column, who] of ACTORS.entries()) {
      if (options?.before && expected[column] === OK) await answer('owner', options.before);
      answers[who] = await answer(who, line, options);
    }
    t.same(answers, Object.fromEntries(ACTORS.map((who, column) => [who, expected[column]])), line);
  }
  t.same(server.errors(), []);
});
