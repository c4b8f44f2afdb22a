import { type ErrorCode, HTTP_STATUSES } from './error-codes.js';

/** The fields of a `BerthError`. */
export interface Problem {
  /** A machine-readable code. Clients rely on it, so it must stay stable. */
  code: ErrorCode;
  /** What happened. */
  message: string;
  /** Evidence, such as the end of a log. */
  details?: string[];
  /** Machine-readable details, which are added as fields of the JSON error. */
  data?: Record<string, unknown>;
  /** What to do next. If `command` is set, this is the text that introduces it. */
  fix?: string;
  /**
   * A Berth command to suggest, such as `key ls`. Each interface adds its own prefix when showing it, such as `ssh host
   * `.
   */
  command?: string;
}

/** A failure whose text is meant for the user. Any other error is logged and reported as internal. */
export class BerthError extends Error {
  readonly code: ErrorCode;
  readonly details: string[];
  readonly data: Record<string, unknown>;
  readonly fix: string | undefined;
  readonly command: string | undefined;

  constructor({ code, message, details = [], data = {}, fix, command }: Problem) {
    super(message);
    this.code = code;
    this.details = details;
    this.data = data;
    this.fix = fix;
    this.command = command;
  }

  /** Formats the suggested next step as one line. `prefix` is what to type before a command, such as `ssh host `. */
  nextStep(prefix: string): string | undefined {
    return this.command ? `${this.fix ?? 'Try'}: ${prefix}${this.command}` : this.fix;
  }

  lines(prefix: string): string[] {
    const next = this.nextStep(prefix);
    return [this.message, ...this.details, ...(next ? [next] : [])];
  }
}

/** An error in the command line itself, which gives exit status 2. */
export class UsageError extends BerthError {
  constructor(problem: Omit<Problem, 'code'>) {
    super({ code: 'usage', ...problem });
  }
}

/** Returns the `code` of any error, such as `ENOENT` from the system or an SQLSTATE from Postgres. */
export function errorCode(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error ? String(error.code) : undefined;
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** Returns the HTTP status for an error's code. */
export function httpStatusOf({ code }: BerthError): number {
  return HTTP_STATUSES[code];
}

/**
 * Returns 503 for a temporary failure, and otherwise 500. It is for the code that serves visitors and proxies LLM
 * calls. That code sends its own 4xx responses, so any error that it throws is the server's fault.
 */
export function serverErrorStatusOf(problem: BerthError): number {
  return httpStatusOf(problem) === 503 ? 503 : 500;
}
