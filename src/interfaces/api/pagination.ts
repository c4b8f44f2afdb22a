import { z } from 'zod';
import { UsageError } from '../../lib/errors.js';

export const PAGE_SIZE = { default: 100, max: 1000 };

const PAGING = z.object({
  limit: z.coerce.number().int().min(1).max(PAGE_SIZE.max).default(PAGE_SIZE.default),
  cursor: z.base64url().default(''),
});

/**
 * Returns a function that selects one page of a list. The cursor is the key of the last item sent, so nothing is
 * repeated or skipped if the list changes between pages.
 */
export function createPaginator<Item>(
  query: Record<string, unknown>,
  keyOf: (item: Item) => string,
): (all: Item[]) => { items: Item[]; nextCursor: string | null } {
  const { data } = PAGING.safeParse(query);
  if (!data) {
    const fix = `Give a limit from 1 to ${PAGE_SIZE.max}, and set cursor to the nextCursor of the previous page.`;
    throw new UsageError({ message: 'The limit or the cursor is wrong.', fix });
  }
  const after = Buffer.from(data.cursor, 'base64url').toString();
  return (all) => {
    const rest = all.filter((item) => keyOf(item) > after).sort((a, b) => (keyOf(a) < keyOf(b) ? -1 : 1));
    const last = rest.length > data.limit ? rest[data.limit - 1] : undefined;
    return {
      items: rest.slice(0, data.limit),
      nextCursor: last ? Buffer.from(keyOf(last)).toString('base64url') : null,
    };
  };
}
