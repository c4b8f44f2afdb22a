import { randomName } from '../../lib/files.js';
import type { Api } from './api.js';

/** If Berth dies meanwhile, the cluster removes it by itself after this long. */
const LIFE_MS = 86_400_000;

/** Lends `use` the name of a snapshot of the instance or volume at `path`. */
export async function withSnapshot(
  api: Api,
  { path, target }: { path: string; target?: string },
  use: (name: string) => Promise<void>,
): Promise<void> {
  const name = randomName();
  await api.change('POST', `${path}/snapshots`, { name, expires_at: new Date(Date.now() + LIFE_MS) }, { target });
  await use(name).finally(() =>
    api.change('DELETE', `${path}/snapshots/${name}`, undefined, { target }).catch(() => {}),
  );
}
