/** One result of a `berth doctor` check. */
export interface Finding {
  /** A warning means that something works, but not as well as it could. */
  level: 'ok' | 'warning' | 'problem';
  message: string;
  fix?: string;
}

export const ok = (message: string): Finding => ({ level: 'ok', message });
export const warning = (message: string, fix: string): Finding => ({ level: 'warning', message, fix });
export const problem = (message: string, fix: string): Finding => ({ level: 'problem', message, fix });
