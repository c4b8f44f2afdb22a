/** Reads /metrics. The result maps each series, written as in the answer, to its value. */
export async function scrape(server, token, options) {
  const { status, text } = await server.get('', '/metrics', {
    headers: { authorization: `Bearer ${token}` },
    ...options,
  });
  if (status !== 200) throw new Error(`/metrics answered ${status}: ${text}`);
  return Object.fromEntries(
    [...text.matchAll(/^([^#\s]\S*) (\S+)$/gm)].map(([, name, value]) => [name, Number(value)]),
  );
}

/** How many refusals `limit` has caused, according to the result of `scrape`. */
export const refusalCount = (metrics, limit) => metrics[`berth_refusals_total{limit="${limit}"}`];
