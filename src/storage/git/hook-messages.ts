/** The longest line accepted from a hook. A ref is stored as a path, so no valid ref is this long. */
export const MAX_HOOK_LINE = 5000;

export interface RefUpdate {
  /**
   * The ref's name, or '' if the line was malformed. It is untrusted, because git validates it only after pre-receive.
   */
  ref: string;
  /** Undefined when the ref is being deleted. */
  oid: string | undefined;
}

export interface HookMessage {
  hook: string;
  /** The pushed refs. At most `maxUpdates` + 1 are kept, which is enough to tell that a push has too many. */
  updates: RefUpdate[];
  /** The values of `git push -o`. Any that is not a plain word is left out. */
  options: string[];
  /** The folder under `objects` where git keeps a push until pre-receive accepts it. */
  quarantine: string;
}

function parseRefUpdate(line: string): RefUpdate {
  const [, oid = '0', ref = ''] = /^update [0-9a-f]{40} ([0-9a-f]{40}) (.*)$/s.exec(line) ?? [];
  return { ref: line.length < MAX_HOOK_LINE ? ref : '', oid: /^0+$/.test(oid) ? undefined : oid };
}

/**
 * Creates a parser for the lines that the `hooks/relay` script writes. Call it with each line, splitting only at line
 * feeds. It returns the message when given that message's last line, and undefined for earlier lines.
 */
export function createHookParser(maxUpdates: number): (line: string) => HookMessage | undefined {
  let message: HookMessage = { hook: '', quarantine: '', updates: [], options: [] };
  return (line) => {
    const [word, first = ''] = line.split(' ', 2);
    if (word === 'hook') message = { hook: first, quarantine: '', updates: [], options: [] };
    if (word === 'option') message.options.push(first);
    if (word === 'quarantine') message.quarantine = first;
    if (word === 'update' && message.updates.length <= maxUpdates) message.updates.push(parseRefUpdate(line));
    return word === 'end' ? message : undefined;
  };
}
