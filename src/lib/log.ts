import { type Logger, pino } from 'pino';

/** Only these fields of an error are logged: Postgres puts the values of a row in the others. */
function err(error: Error & { code?: string }): object {
  return { code: error?.code, stack: error?.stack ?? String(error) };
}

/** JSON lines on stderr. */
export function createLog(level: string): Logger {
  const format = {
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (name: string) => ({ level: name }) },
  };
  return pino({ level, serializers: { err }, ...format }, process.stderr);
}
