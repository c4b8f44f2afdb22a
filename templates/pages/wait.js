// Loads the sign-in page again once its code has been approved, or has expired.
async function look() {
  const answer = await fetch('/login/status').catch(() => undefined);
  if (answer?.ok && !(await answer.json()).waiting) location.reload();
  else setTimeout(look, 1000);
}
setTimeout(look, 1000);
