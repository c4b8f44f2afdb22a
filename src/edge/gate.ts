import type { IncomingMessage } from 'node:http';
import { bearerToken, type Tokens } from '../accounts/tokens.js';
import type { Route } from './routes.js';

/** Whether a request may reach something that is private. */
export type Gate = (route: Route, request: IncomingMessage) => Promise<boolean>;

export function createGate({ tokens }: { tokens: Tokens }): Gate {
  return async ({ ownerId, kind }, request) => {
    const token = bearerToken(request.headers.authorization);
    const bearer = token === undefined ? undefined : await tokens.check(token);
    return bearer?.accountId === ownerId && bearer.scopes.includes(kind === 'machine' ? 'machines' : 'read');
  };
}
