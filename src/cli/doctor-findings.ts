/** One result of a `berth doctor` check. */
export interface DoctorFinding {
  /** A warning means that something works, but not as well as it could. */
  level: 'ok' | 'warning' | 'problem';
  message: string;
  fix?: string;
}

export const ok = (message: string): DoctorFinding => ({ level: 'ok', message });
export const warning = (message: string, fix: string): DoctorFinding => ({ level: 'warning', message, fix });
export const problem = (message: string, fix: string): DoctorFinding => ({ level: 'problem', message, fix });
