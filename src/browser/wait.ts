/** Reloads the sign-in page once its code has been approved or has expired. */
const EVERY_MS = 1000;

async function look(): Promise<void> {
  const answer = await fetch('/login/status').catch(() => undefined);
  if (answer?.ok && !(await answer.json()).waiting) location.reload();
  else setTimeout(look, EVERY_MS);
}

setTimeout(look, EVERY_MS);
