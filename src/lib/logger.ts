import { type Logger, pino } from 'pino';

/** Serializes an error with only its code and stack, because Postgres puts row values in the other fields. */
function err(error: Error & { code?: string }): object {
  return { code: error?.code, stack: error?.stack ?? String(error) };
}

/** Creates the logger, which writes JSON lines to stderr. */
export function createLog(level: string): Logger {
  const format = {
    base: undefined,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (name: string) => ({ level: name }) },
  };
  return pino({ level, serializers: { err }, ...format }, process.stderr);
}
