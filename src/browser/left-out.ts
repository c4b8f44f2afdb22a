/** Of what is dropped on the dashboard, as with `berth publish`: a repository's internals, packages, and secrets. */
export const LEFT_OUT = /(^|\/)(\.git|node_modules|\.venv|__pycache__|\.DS_Store|\.env(\.[^/]*)?)(\/|$)/;
