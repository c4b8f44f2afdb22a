/** Reloads the sign-in page once its code has been approved or has expired. */
const POLL_INTERVAL_MS = 1000;

async function poll(): Promise<void> {
  const response = await fetch('/login/status').catch(() => undefined);
  if (response?.ok && !(await response.json()).waiting) location.reload();
  else setTimeout(poll, POLL_INTERVAL_MS);
}

setTimeout(poll, POLL_INTERVAL_MS);
