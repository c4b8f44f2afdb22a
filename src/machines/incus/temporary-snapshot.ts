import { randomName } from '../../lib/fs/files.js';
import type { IncusApi } from './api-client.js';

/** If Berth dies before deleting the snapshot, the cluster deletes it after this long. */
const EXPIRY_MS = 86_400_000;

/** Takes a snapshot of the instance or volume at `path`, passes its name to `use`, and then deletes it. */
export async function withTemporarySnapshot(
  api: IncusApi,
  { path, target }: { path: string; target?: string },
  use: (name: string) => Promise<void>,
): Promise<void> {
  const name = randomName();
  await api.change('POST', `${path}/snapshots`, { name, expires_at: new Date(Date.now() + EXPIRY_MS) }, { target });
  await use(name).finally(() =>
    api.change('DELETE', `${path}/snapshots/${name}`, undefined, { target }).catch(() => {}),
  );
}
