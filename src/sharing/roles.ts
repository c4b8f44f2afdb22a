/** The roles that an owner can give to another account. */
export const MEMBER_ROLES = ['view', 'deploy', 'admin'] as const;
export type MemberRole = (typeof MEMBER_ROLES)[number];
export type Role = MemberRole | 'owner';

/**
 * Access levels, from lowest to highest. Each includes all those before it. 'push' is the highest level that a deploy
 * key has.
 */
const LEVELS = ['view', 'push', 'deploy', 'admin', 'owner'] as const;
export type Level = (typeof LEVELS)[number];

/** Returns whether the level held is at least the level needed. */
export function reaches(held: Level | undefined, needed: Level): boolean {
  return held !== undefined && LEVELS.indexOf(held) >= LEVELS.indexOf(needed);
}

export function highest<Held extends Level>(roles: Held[]): Held | undefined {
  return roles.reduce<Held | undefined>((best, role) => (reaches(best, role) ? best : role), undefined);
}

/** Returns the lowest role that has an access level. */
export function roleFor(level: Level): Role {
  return level === 'push' ? 'deploy' : level;
}
