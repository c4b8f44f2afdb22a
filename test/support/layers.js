// Checks on a list of imports. Each import is `{ from, to }`, with both paths relative to src.

const groupOf = (path) => path.split('/')[0];

/** Returns the imports of a group that comes earlier in `groups`. */
export function findUpwardImports(imports, groups) {
  return imports.filter(({ from, to }) => groups.indexOf(groupOf(to)) < groups.indexOf(groupOf(from)));
}

/** Returns the imports that reach from another group into a subfolder of `group`. */
export function findPrivateImports(imports, group) {
  return imports.filter(({ from, to }) => groupOf(from) !== group && groupOf(to) === group && to.split('/').length > 2);
}

/**
 * Returns the two sibling folders that an import connects, just below the deepest folder that holds both files.
 * The files that lie directly in a folder count as one more sibling, `folder/*`.
 */
function siblingsOf({ from, to }) {
  const [source, target] = [from, to].map((path) => [...path.split('/').slice(0, -1), '*']);
  const depth = source.findIndex((part, index) => part !== target[index]);
  return depth < 0 ? undefined : [source, target].map((parts) => parts.slice(0, depth + 1).join('/'));
}

/** Returns cycles between folders, each as a path that ends where it starts. */
export function findFolderCycles(imports) {
  const graph = new Map();
  for (const [source, target] of imports.map(siblingsOf).filter(Boolean))
    graph.set(source, (graph.get(source) ?? new Set()).add(target));

  const cycles = [];
  const finished = new Set();
  function visit(folder, path) {
    if (path.includes(folder)) return void cycles.push([...path.slice(path.indexOf(folder)), folder]);
    if (finished.has(folder)) return;
    for (const next of graph.get(folder) ?? []) visit(next, [...path, folder]);
    finished.add(folder);
  }
  for (const folder of graph.keys()) visit(folder, []);
  return cycles;
}
