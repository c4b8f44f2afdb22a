import { createKeyedQueue } from '../../lib/async/concurrency.js';
import type { ChangeFeed } from '../../storage/db/change-feed.js';
import type { Db } from '../../storage/db/schema.js';

const LIFETIME_MS = 3_600_000;

export interface AcmeChallenge {
  token: string;
  kind: 'http-01' | 'dns-01';
  /** The host being validated. For DNS, this excludes the `_acme-challenge.` prefix. */
  host: string;
  answer: string;
}

/**
 * Publishes a challenge's answer where the CA will look for it. Both methods may be called twice for the same
 * challenge.
 */
export interface ChallengePublisher {
  publish(challenge: AcmeChallenge, signal: AbortSignal): Promise<void>;
  withdraw(challenge: AcmeChallenge, signal: AbortSignal): Promise<void>;
}

/**
 * The answers to ACME challenges that Berth serves itself, over HTTP or DNS. Anyone can request them, so every server
 * keeps them all in memory, and a request costs no database query.
 */
export interface ChallengeStore extends ChallengePublisher {
  httpAnswer(host: string, token: string): string | undefined;
  dnsAnswers(host: string): string[];
}

export async function openChallengeStore({ db, changes }: { db: Db; changes: ChangeFeed }): Promise<ChallengeStore> {
  const queue = createKeyedQueue();
  let current: AcmeChallenge[] = [];
  const reload = (): Promise<void> =>
    queue.run('', async () => {
      current = await db.selectFrom('challenges').selectAll().where('expires_at', '>', new Date()).execute();
    });
  changes.subscribe('challenge', reload);
  await reload();

  return {
    async publish(challenge) {
      const expires_at = new Date(Date.now() + LIFETIME_MS);
      await db.deleteFrom('challenges').where('expires_at', '<=', new Date()).execute();
      await db
        .insertInto('challenges')
        .values({ ...challenge, expires_at })
        .onConflict((conflict) => conflict.column('token').doUpdateSet({ expires_at }))
        .execute();
      await changes.propagate('challenge', challenge.token);
    },
    async withdraw({ token }) {
      await db.deleteFrom('challenges').where('token', '=', token).execute();
    },
    httpAnswer: (host, token) =>
      current.find((each) => each.kind === 'http-01' && each.host === host && each.token === token)?.answer,
    dnsAnswers: (host) => current.flatMap((each) => (each.kind === 'dns-01' && each.host === host ? each.answer : [])),
  };
}
