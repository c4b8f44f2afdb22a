/** Matches what `git check-ref-format` refuses, and also non-ASCII control characters. */
const INVALID_REF = /^$|^\/|[\p{Cc} ~^:?*[\\]|\.\.|@\{|\/\/|(^|\/)\.|\.lock(\/|$)|[./]$/u;

/** Returns true if a push could create this ref. Only such a name is safe to use as a path inside a repository. */
export function isRefName(name: string): boolean {
  return /^refs\/[^/]+\//.test(name) && !INVALID_REF.test(name);
}

export function isBranchName(name: string): boolean {
  return isRefName(`refs/heads/${name}`) && !/^-|^HEAD$/.test(name);
}
