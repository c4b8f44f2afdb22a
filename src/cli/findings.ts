export interface Finding {
  /** A warning is something that works less well than it could. */
  level: 'ok' | 'warning' | 'problem';
  message: string;
  fix?: string;
}

export const ok = (message: string): Finding => ({ level: 'ok', message });
export const warning = (message: string, fix: string): Finding => ({ level: 'warning', message, fix });
export const problem = (message: string, fix: string): Finding => ({ level: 'problem', message, fix });
