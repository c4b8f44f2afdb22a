// Helpers for checking how a call ends.
import { BerthError } from '#src/lib/errors.js';

/** Returns the result of `check`. If it throws, returns whether the error is meant for users and suggests a fix. */
export function passesOrSuggestsFix(check) {
  try {
    return check();
  } catch (error) {
    return error instanceof BerthError && Boolean(error.fix);
  }
}

/** Returns the error that `call` throws, as a user would see it. Returns undefined if it does not throw. */
export function errorTextOf(call) {
  try {
    call();
    return undefined;
  } catch (error) {
    return error.lines('').join(' ');
  }
}

/** Resolves to whether the event loop runs other callbacks before `work` finishes. */
export const yieldsToEventLoop = (work) =>
  Promise.race([work().then(() => false), new Promise((resolve) => setImmediate(resolve, true))]);
