/**
 * Matches the paths that a dashboard upload skips, as `berth publish` does: git internals, installed packages and
 * secrets.
 */
export const IGNORED_UPLOAD_PATHS = /(^|\/)(\.git|node_modules|\.venv|__pycache__|\.DS_Store|\.env(\.[^/]*)?)(\/|$)/;
