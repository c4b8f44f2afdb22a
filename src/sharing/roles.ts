/** What an owner can give to another account. */
export const MEMBER_ROLES = ['view', 'deploy', 'admin'] as const;
export type MemberRole = (typeof MEMBER_ROLES)[number];
export type Role = MemberRole | 'owner';

/** Each can do all that those before it can. 'push' is as far as a deploy key goes. */
const LEVELS = ['view', 'push', 'deploy', 'admin', 'owner'] as const;
export type Level = (typeof LEVELS)[number];

export function reaches(held: Level | undefined, needed: Level): boolean {
  return held !== undefined && LEVELS.indexOf(held) >= LEVELS.indexOf(needed);
}

export function highest<Held extends Level>(roles: Held[]): Held | undefined {
  return roles.reduce<Held | undefined>((best, role) => (reaches(best, role) ? best : role), undefined);
}

/** The lowest role that reaches a level. */
export function roleFor(level: Level): Role {
  return level === 'push' ? 'deploy' : level;
}
