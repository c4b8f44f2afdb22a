/** Longer than any ref that git can store, which is a path. */
export const MAX_HOOK_LINE = 5000;

export interface RefUpdate {
  /** Git checks the name only after pre-receive, so until then it is whatever the client sent. It is '' if the line was malformed. */
  ref: string;
  /** Undefined when the ref is being deleted. */
  oid: string | undefined;
}

export interface HookMessage {
  hook: string;
  /** Its length may stop one past `maxUpdates`. */
  updates: RefUpdate[];
  /** From `git push -o`. One that is more than a plain word is left out. */
  options: string[];
  /** The folder under `objects` where git keeps a push until pre-receive accepts it. */
  quarantine: string;
}

function updateOf(line: string): RefUpdate {
  const [, oid = '0', ref = ''] = /^update [0-9a-f]{40} ([0-9a-f]{40}) (.*)$/s.exec(line) ?? [];
  return { ref: line.length < MAX_HOOK_LINE ? ref : '', oid: /^0+$/.test(oid) ? undefined : oid };
}

/** Takes the lines that `hooks/relay` writes, split only at line feeds, and returns each message at its last. */
export function hookReader(maxUpdates: number): (line: string) => HookMessage | undefined {
  let message: HookMessage = { hook: '', quarantine: '', updates: [], options: [] };
  return (line) => {
    const [word, first = ''] = line.split(' ', 2);
    if (word === 'hook') message = { hook: first, quarantine: '', updates: [], options: [] };
    if (word === 'option') message.options.push(first);
    if (word === 'quarantine') message.quarantine = first;
    if (word === 'update' && message.updates.length <= maxUpdates) message.updates.push(updateOf(line));
    return word === 'end' ? message : undefined;
  };
}
