import { spawn } from 'node:child_process';
import { hostname } from 'node:os';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { join as joinWords } from 'shlex';
import { z } from 'zod';
import { BerthError, errorCode, UsageError } from '../lib/errors.js';
import { runTool, waitForSuccess } from '../lib/process/child-process.js';
import { printable, quoted } from '../lib/text/strings.js';
import { createApiClient } from './client/api-client.js';
import { chooseServer, parseServerOrigin, profilePath, saveServer } from './client/profile.js';

const DEFAULT_SSH_PORT = '2222';
const TOKEN_GRANT_SCHEMA = z.object({ token: z.string(), server: z.string(), ca: z.string().nullable() });

export interface LoginFlags {
  scope: string;
  identity?: string;
  sshConfig?: string;
}

const progress = (line: string): void => console.error(printable(line));

/**
 * Gets a token over SSH. The reply also has the server's HTTPS address and CA certificate. Both can be trusted, because
 * SSH has authenticated the server by its host key.
 */
async function loginOverSsh(
  target: string,
  { scope, identity, sshConfig }: LoginFlags,
): Promise<z.output<typeof TOKEN_GRANT_SCHEMA>> {
  const [, host, explicitPort] = /^(?:ssh:\/\/)?((?:\w[\w.+-]*@)?\w[\w.-]*)(?::(\d{1,5}))?\/?$/.exec(target) ?? [];
  if (!host)
    throw new UsageError({
      message: `${quoted(target)} is not a host.`,
      fix: 'Give HOST, HOST:PORT or an https:// URL.',
    });
  const options = [
    ...(sshConfig ? ['-F', sshConfig] : []),
    ...(identity ? ['-o', 'IdentitiesOnly=yes', '-i', identity] : []),
  ];
  // Use the port from the user's SSH configuration, unless it is 22. That is ssh's default, and usually belongs to the
  // host's own sshd instead of Berth.
  const configuredPort = async (): Promise<string | undefined> =>
    /^port (?!22$)(\d+)$/m.exec(await runTool('ssh', [...options, '-G', host], { env: process.env }))?.[1];
  const port = explicitPort ?? (await configuredPort()) ?? DEFAULT_SSH_PORT;
  const remoteCommand = joinWords([
    'token',
    'create',
    '--json',
    '--scope',
    scope,
    '--expires',
    '90d',
    '--label',
    `berth on ${hostname()}`.slice(0, 100),
  ]);
  const ssh = spawn('ssh', [...options, '-T', '-p', port, host, remoteCommand], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const [output] = await Promise.all([text(ssh.stdout), waitForSuccess(ssh).catch(() => {})]);
  const grant = output.startsWith('{') ? TOKEN_GRANT_SCHEMA.safeParse(JSON.parse(output)).data : undefined;
  if (grant) return grant;
  const fix =
    'Give another port as HOST:PORT. If you have no SSH key here, give an https:// URL and approve from a computer that has one.';
  throw new BerthError({ code: 'unreachable', message: `Could not get a token from ${host}, port ${port}.`, fix });
}

/**
 * Gets a token through the device flow: prints a command for the user to run on a computer that has their SSH key, then
 * polls until that command has approved the login.
 */
async function loginWithDeviceCode(
  target: string,
  { scope }: LoginFlags,
): Promise<z.output<typeof TOKEN_GRANT_SCHEMA>> {
  const { url, ca } = await chooseServer(process.env, target);
  const api = createApiClient({ url, ca }, progress);
  const request = { method: 'POST', path: '/device', json: { scopes: scope.split(',') } } as const;
  const { deviceCode, command, interval } = (
    await api.send<{ deviceCode: string; command: string; interval: number }>(request)
  ).body;
  progress('Where you have your SSH key, run:');
  progress(`  ${command}`);
  for (;;) {
    await sleep(interval * 1000);
    const { body } = await api.withRetries(() =>
      api.send<{ token?: string }>({ method: 'POST', path: '/device/token', json: { deviceCode } }),
    );
    if (body.token) return { token: body.token, server: url, ca: ca ?? null };
  }
}

export async function login(target: string, flags: LoginFlags): Promise<void> {
  const { token, server, ca } = await (/^https?:\/\//.test(target) ? loginWithDeviceCode : loginOverSsh)(target, flags);
  await saveServer(
    process.env,
    parseServerOrigin(server),
    (saved) => Object.assign(saved, { token, ca: ca ?? undefined }),
    true,
  );
  progress(`Logged in to ${server}, for 90 days. The token is in ${profilePath(process.env)}.`);
}

export async function logout(serverUrl: string | undefined): Promise<void> {
  const server = await chooseServer({ ...process.env, BERTH_TOKEN: undefined, BERTH_TOKEN_FILE: undefined }, serverUrl);
  const api = createApiClient(server, progress);
  try {
    const { body } = await api.send<{ token: string }>({ method: 'GET', path: '/whoami' });
    await api.send({ method: 'DELETE', path: `/tokens/${body.token}` });
  } catch (error) {
    if (errorCode(error) !== 'unauthorized')
      progress("The token could not be revoked. Do that with 'token ls' and 'token rm' over SSH.");
  }
  await saveServer(process.env, server.url, (saved) => Object.assign(saved, { token: undefined }));
  progress(`Logged out of ${server.url}.`);
}
