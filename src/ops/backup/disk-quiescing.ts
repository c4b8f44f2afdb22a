/**
 * Quiesces disks for a backup, which means flushing a disk and pausing the machines that use it. Only the server can
 * pause a machine, and a backup runs in another process. The backup connects to a socket in the data folder and sends a
 * disk's id, and the disk stays quiesced until the backup disconnects. A backup that crashes therefore leaves nothing
 * paused.
 */
import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { BerthError, errorCode } from '../../lib/errors.js';
import { runningMachineFolders } from '../../machines/host-tools.js';
import type { Fleet } from '../../machines/index.js';
import { openSocketPath } from '../../storage/data-folder/data-folder.js';
import type { Db } from '../../storage/db/schema.js';

const SOCKET = 'stills.sock';

/** Listens on the socket through which a backup asks for a disk to be quiesced. */
export async function startQuiesceServer(options: {
  data: string;
  db: Db;
  fleet: Fleet;
  log: Logger;
}): Promise<{ close(): Promise<void> }> {
  const { data, db, fleet, log } = options;
  const clients = new Set<Socket>();

  /** Runs `task` with every machine that uses the disk paused. `id` is a machine's id or, for a volume, its app's. */
  async function quiesce(id: string, task: () => Promise<unknown>): Promise<unknown> {
    const users = await db
      .selectFrom('machines')
      .select('id')
      .where((each) => each.or([each('id', '=', id), each.and([each('app_id', '=', id), each('purpose', '=', 'app')])]))
      .execute();
    const wrappedTask = users.reduce(
      (inner, machine) => () =>
        fleet.withLock(machine.id, ({ guest }) => (guest ? guest.whileQuiesced(inner) : inner())),
      task,
    );
    return wrappedTask();
  }

  const server = createServer((client) => {
    const disconnected = new Promise((resolve) => client.on('error', () => {}).once('close', resolve));
    clients.add(client);
    void disconnected.then(() => clients.delete(client));
    client.once('data', (id: Buffer) =>
      quiesce(`${id}`, () => {
        client.write('still');
        return disconnected;
      })
        .catch((error: unknown) => log.warn({ err: error }, 'could not hold a disk still for a backup'))
        .finally(() => client.destroy()),
    );
  });
  const socket = await openSocketPath(data, SOCKET);
  await rm(join(data, SOCKET), { force: true });
  await once(server.listen(socket.path), 'listening');
  return {
    async close() {
      for (const client of clients) client.destroy();
      await once(server.close(), 'close');
      await socket.close();
    },
  };
}

/**
 * Runs `copy` while the server keeps the machines that use the disk `id` paused. If no server is running, `copy` runs
 * only if no machines are running either.
 */
export async function withQuiescedDisk(data: string, id: string, copy: () => Promise<void>): Promise<void> {
  const socket = await openSocketPath(data, SOCKET);
  const client = connect(socket.path).on('error', () => {});
  try {
    const failure = await once(client, 'connect').then(() => undefined, errorCode);
    if (failure === 'ENOENT' || failure === 'ECONNREFUSED') {
      if ((await runningMachineFolders(data)).length === 0) return await copy();
      const message = 'Machines are running, and there is no server to pause them for the backup.';
      throw new BerthError({ code: 'in_use', message, fix: "Start the server, or run 'berth stop-machines'." });
    }
    client.write(id);
    await new Promise((resolve) => client.once('data', resolve).once('close', resolve));
    if (!client.destroyed) await copy();
    if (!client.destroyed) return;
    throw new BerthError({
      code: 'interrupted',
      message: 'The server did not keep a machine paused while its disk was copied.',
      fix: 'Try again.',
    });
  } finally {
    client.destroy();
    await socket.close();
  }
}
