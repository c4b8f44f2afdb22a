const BYTE_UNITS = ['B', 'KB', 'MB', 'GB', 'TB'];
const SECONDS_IN: Record<string, number> = { s: 1, m: 60, h: 3600, d: 86_400 };

export function formatBytes(bytes: number): string {
  const power = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), BYTE_UNITS.length - 1);
  return `${Number((bytes / 1000 ** power).toFixed(1))} ${BYTE_UNITS[power]}`;
}

/** Reads `1500`, `20MB`, `1.5G` or `512MiB`. K, M, G and T are powers of 1000; with an `i`, of 1024. */
export function parseBytes(text: string): number | undefined {
  const match = /^(\d{1,15}(?:\.\d{1,6})?) ?(?:([kmgt])(i)?)?b?$/i.exec(text.trim());
  if (!match) return undefined;
  const power = match[2] ? 'kmgt'.indexOf(match[2].toLowerCase()) + 1 : 0;
  const bytes = Math.round(Number(match[1]) * (match[3] ? 1024 : 1000) ** power);
  return Number.isSafeInteger(bytes) ? bytes : undefined;
}

/** Reads `90s`, `15m`, `12h` or `30d` as seconds. */
export function parseDuration(text: string): number | undefined {
  const match = /^(\d{1,7})([smhd])$/.exec(text.trim());
  return match ? Number(match[1]) * (SECONDS_IN[match[2] ?? ''] ?? 1) : undefined;
}

export function formatDuration(seconds: number): string {
  const [unit, size] = Object.entries(SECONDS_IN).findLast(([, each]) => seconds % each === 0) ?? ['s', 1];
  return `${seconds / size}${unit}`;
}

/** Formats an amount with its noun, such as `1 file` or `2,000 files`. */
export function formatCount(amount: number, noun: string): string {
  return `${amount.toLocaleString('en-US')} ${noun}${amount === 1 ? '' : 's'}`;
}

export function formatTimeAgo(when: string, now: number = Date.now()): string {
  const seconds = (now - Date.parse(when)) / 1000;
  const [unit, size] = Object.entries(SECONDS_IN).findLast(([, each]) => seconds >= each) ?? ['s', 1];
  return seconds < 5 ? 'just now' : `${Math.floor(seconds / size)}${unit} ago`;
}

/** Formats a machine's memory or disk size. It uses binary units, as the tools inside a machine do. */
export function formatMib(mib: number): string {
  return mib >= 1024 ? `${Number((mib / 1024).toFixed(1))} GiB` : `${mib} MiB`;
}

/** Parses `512M`, `2G` or `1.5GiB` as MiB. A bare number is in `defaultUnit`. */
export function parseMib(text: string, defaultUnit: 'M' | 'G'): number | undefined {
  const [, number, unit = defaultUnit] = /^(\d{1,7}(?:\.\d{1,3})?)(?: ?([mgt])i?b?)?$/i.exec(text) ?? [];
  return number ? Math.round(Number(number) * 1024 ** 'mgt'.indexOf(unit.toLowerCase())) : undefined;
}

/** Formats an ISO time to the minute, in UTC. */
export function formatUtcMinute(when: string): string {
  return `${when.slice(0, 16).replace('T', ' ')} UTC`;
}

/** Returns the last `length` dates in UTC, oldest first and ending today. */
export function daysUpToToday(length: number): string[] {
  const now = Date.now();
  return Array.from({ length }, (_, index) =>
    new Date(now - (length - 1 - index) * 86_400_000).toISOString().slice(0, 10),
  );
}
