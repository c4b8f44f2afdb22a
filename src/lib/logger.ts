import { type Logger, pino } from 'pino';

/**
 * Serializes an error for the log, keeping only its code and stack. The other fields of a Postgres error can contain
 * row values, which may be secret.
 */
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
