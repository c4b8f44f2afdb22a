import type { ScreenRenderer } from '../ui/layout.js';
import { accountScreen, auditScreen } from './account.js';
import { ADMIN_SCREENS } from './admin.js';
import { projectsScreen } from './project-list.js';
import { PROJECT_SCREENS } from './project-tabs.js';
import { usageScreen } from './usage.js';

/** Every page of the dashboard, by its path. */
export const SCREENS: Record<string, ScreenRenderer> = {
  '/': projectsScreen,
  '/usage': usageScreen,
  '/account': accountScreen,
  '/audit': auditScreen,
  ...PROJECT_SCREENS,
  ...ADMIN_SCREENS,
};
