import type { Selectable } from 'kysely';
import type { Tables } from '../../storage/db/schema.js';

/** A site, app or machine, with only the fields that sharing and custom domains need. */
export type Target = Selectable<Tables['targets']>;

/**
 * Returns the foreign key column and value that tie a new row to a target, so that the row is deleted with the target.
 */
export function targetForeignKey({ id, kind }: Target): { app_id: string } | { machine_id: string } {
  return kind === 'app' ? { app_id: id } : { machine_id: id };
}

export type Visibility = 'public' | 'private' | 'password';

export function visibilityOf(target: Pick<Target, 'public' | 'password'>): Visibility {
  return target.public ? 'public' : target.password ? 'password' : 'private';
}
