/** What `git check-ref-format` refuses, and besides that the control characters beyond ASCII. */
const UNFIT = /^$|^\/|[\p{Cc} ~^:?*[\\]|\.\.|@\{|\/\/|(^|\/)\.|\.lock(\/|$)|[./]$/u;

/** Whether a push could make this ref. Only such a name is safe as a path inside a repository. */
export function isRefName(name: string): boolean {
  return /^refs\/[^/]+\//.test(name) && !UNFIT.test(name);
}

export function isBranchName(name: string): boolean {
  return isRefName(`refs/heads/${name}`) && !/^-|^HEAD$/.test(name);
}
