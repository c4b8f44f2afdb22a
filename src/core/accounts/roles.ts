/** The roles that an owner can give to another account. */
export const MEMBER_ROLES = ['view', 'deploy', 'admin'] as const;
export type MemberRole = (typeof MEMBER_ROLES)[number];
export type Role = MemberRole | 'owner';

/**
 * Access levels, from lowest to highest. Each includes all those before it. 'push' is the highest level that a deploy
 * key has.
 */
const LEVELS = ['view', 'push', 'deploy', 'admin', 'owner'] as const;
export type AccessLevel = (typeof LEVELS)[number];

/** Returns whether the level held is at least the level needed. */
export function hasLevel(held: AccessLevel | undefined, needed: AccessLevel): boolean {
  return held !== undefined && LEVELS.indexOf(held) >= LEVELS.indexOf(needed);
}

export function highestRole<Held extends AccessLevel>(roles: Held[]): Held | undefined {
  return roles.reduce<Held | undefined>((best, role) => (hasLevel(best, role) ? best : role), undefined);
}

/** Returns the lowest role that has an access level. */
export function lowestRoleFor(level: AccessLevel): Role {
  return level === 'push' ? 'deploy' : level;
}
