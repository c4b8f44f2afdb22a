import { z } from 'zod';
import type { Addresses } from '../../config/addresses.js';
import type { Caller } from '../../core/accounts/caller.js';
import type { LoginRequest, Logins } from '../../core/accounts/logins.js';
import type { Sessions } from '../../core/accounts/sessions.js';
import { BerthError } from '../../lib/errors.js';
import { clientNetworkOf, createNetworkMatcher, type Network } from '../../lib/net/ip-addresses.js';
import { formatCount, formatTimeAgo, formatUtcMinute } from '../../lib/text/units.js';
import { defineCommand } from '../framework/command.js';
import { formatTable } from '../framework/text-layout.js';

interface LoginCommandOptions {
  logins: Logins;
  sessions: Sessions;
  addresses: Addresses;
  trustedProxies: Network[];
}

const describeRequester = ({ browser, address, site }: LoginRequest): string =>
  `${browser} at ${address}${site ? `, which is asking for ${site},` : ''}`;

const describeAccess = ({ scopes }: LoginRequest): string =>
  scopes ? `with a token for ${scopes.join(', ')}` : 'to your dashboard and all that you can open';

/** Returns the commands that sign browsers in, list their sessions and sign them out. */
export function loginCommands({ logins, sessions, addresses, trustedProxies }: LoginCommandOptions) {
  /**
   * Whether the sign-in request came from the same network as the caller who is approving it. A trusted proxy's address
   * never counts as a match, because every client behind the proxy shares that address.
   */
  function isFromSameNetwork({ address }: LoginRequest, caller: Caller): boolean {
    return (
      clientNetworkOf(address) === clientNetworkOf(caller.address) && !createNetworkMatcher(trustedProxies)(address)
    );
  }

  const login = defineCommand({
    name: 'login',
    topic: 'account',
    featured: true,
    summary: 'Sign a browser in to the dashboard and private sites',
    details: [
      'With no code, this prints a one-time sign-in link. If a sign-in page or a program has shown you a code, give that code to approve its sign-in. You are asked to confirm, unless the sign-in was started from your own IP address.',
      'Never approve a code that someone else has sent you: their browser would be signed in as you.',
    ],
    examples: ['login', 'login K7QM-2XPD'],
    role: 'user',
    scope: 'key',
    args: z.object({
      code: z.string().optional().meta({ label: 'CODE', description: 'The code shown on a sign-in page' }),
    }),
    positional: ['code'],
    async confirm({ code }, caller) {
      const request = code === undefined ? undefined : await logins.getPending(code);
      if (!request || isFromSameNetwork(request, caller)) return undefined;
      return `This signs in ${describeRequester(request)} as ${caller.handle}, ${describeAccess(request)}. You are at ${caller.address}. Continue only if you started this sign-in.`;
    },
    audit: ({ code }) => (code === undefined ? 'link' : 'code'),
    async run({ code }, { caller: { fingerprint, handle, session }, progress }) {
      // A signed-in browser must not sign in another one. Otherwise it could keep its access forever, by creating a new
      // session before each one expires.
      if (session)
        throw new BerthError({
          code: 'forbidden',
          message: 'A browser cannot sign in another browser.',
          fix: 'Use your key',
          command: 'login',
        });
      if (code !== undefined) return { handle, ...(await logins.approve(code, fingerprint)) };
      const { secret, expiresAt } = await logins.createLink(fingerprint);
      progress(`Open this to sign in as ${handle}. It works once, until ${formatUtcMinute(expiresAt)}.`);
      return { handle, url: `${addresses.url()}/login/link/${secret}`, expiresAt };
    },
    render: (result, { prefix }) =>
      result.url !== undefined
        ? [result.url]
        : [
            `Signed in ${describeRequester(result)} as ${result.handle}, ${describeAccess(result)}.`,
            `If that was not you: ${prefix}${result.scopes ? 'token ls, and token rm ID' : 'session rm all'}`,
          ],
  });

  const ls = defineCommand({
    name: 'session ls',
    topic: 'account',
    summary: 'List the browsers that are signed in as you',
    role: 'user',
    scope: 'read',
    args: z.object({}),
    run: (_, { caller }) => sessions.list(caller.accountId),
    render: (rows, view) =>
      rows.length === 0
        ? [`No browser is signed in. To get a sign-in link: ${view.prefix}login`]
        : formatTable(
            rows,
            [
              { title: 'ID', value: (row) => row.id },
              { title: 'BROWSER', value: (row) => row.browser },
              { title: 'FROM', value: (row) => row.address },
              { title: 'SINCE', value: (row) => formatTimeAgo(row.createdAt), optional: true },
              { title: 'KEY', value: (row) => row.fingerprint, optional: true },
            ],
            view,
          ),
  });

  const rm = defineCommand({
    name: 'session rm',
    topic: 'account',
    summary: 'Sign a browser out of the dashboard and every site',
    role: 'user',
    scope: 'key',
    args: z.object({ id: z.string().meta({ label: 'ID', description: "A session ID from 'session ls', or 'all'" }) }),
    positional: ['id'],
    audit: ({ id }) => id,
    async run({ id }, { caller }) {
      if (id === 'all') await logins.cancel(caller.accountId);
      return { ended: await sessions.revoke(caller.accountId, id) };
    },
    render: ({ ended }) => [`Signed out ${formatCount(ended.length, 'browser')}.`],
  });

  return [login, ls, rm];
}
