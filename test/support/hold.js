import { until } from './run.js';

/**
 * Blocks deploys after they take their lock and before they create a release, until `release` is called. `reached`
 * resolves once a deploy is blocked.
 */
export async function holdDeploys(server, name) {
  const client = await server.connect();
  await client.query('begin');
  await client.query('lock table releases in share mode');
  const waiting = "select 1 from pg_locks where not granted and relation = 'releases'::regclass";
  return {
    reached: () => until(async () => (await server.sql(waiting)).length > 0, `a deploy of ${name} to stall`),
    release: () => client.end(),
  };
}

/** Holds one site's deploy lock, as a slow deploy on another server would. */
export async function holdDeployLock(server, name) {
  const client = await server.connect();
  await client.query("select pg_advisory_lock(hashtextextended('deploy ' || id, 0)) from apps where name = $1", [name]);
  return { release: () => client.end() };
}
