import { readFile, writeFile } from 'node:fs/promises';
import { userInfo } from 'node:os';
import { BerthError } from '../../lib/errors.js';
import { ifPresent } from '../../lib/fs/files.js';
import { runTool } from '../../lib/process/child-process.js';
import { ID_RANGE_SIZE, isRoot } from '../../lib/process/system-user.js';

/**
 * The first host id that machines use when the server runs as root, which needs no entry in /etc/subuid. It is far
 * above the ranges that useradd assigns.
 */
const ROOT_START = 1_900_000_000;

/**
 * The host uid and gid that a machine's root is mapped to. The machine's other 65,535 ids are mapped to the ones that
 * follow. The server's own id is never in the range.
 */
export interface IdRange {
  uid: number;
  gid: number;
}

async function firstRange(file: string, owners: string[]): Promise<number | undefined> {
  const entries = ((await ifPresent(readFile(file, 'utf8'))) ?? '').split('\n').map((line) => line.split(':'));
  const entry = entries.find(([owner = '', , size]) => owners.includes(owner) && Number(size) >= ID_RANGE_SIZE);
  return entry && Number(entry[1]);
}

export async function findIdRange(): Promise<IdRange> {
  if (isRoot()) return { uid: ROOT_START, gid: ROOT_START };
  const { username, uid: serverUid } = userInfo();
  const [uid, gid] = await Promise.all(
    ['/etc/subuid', '/etc/subgid'].map((file) => firstRange(file, [username, `${serverUid}`])),
  );
  if (uid && gid) return { uid, gid };
  const range = `${ROOT_START + ID_RANGE_SIZE}-${ROOT_START + 2 * ID_RANGE_SIZE - 1}`;
  throw new BerthError({
    code: 'not_set_up',
    message: `The server's user, ${username}, has no subordinate ids for machines to run as.`,
    fix: `On the host: sudo usermod --add-subuids ${range} --add-subgids ${range} ${username}`,
  });
}

/** Maps the user and group ids in the new user namespace of process `pid` onto the host ids in `range`. */
export async function mapIds(pid: number, range: IdRange): Promise<void> {
  for (const kind of ['uid', 'gid'] as const) {
    if (isRoot()) await writeFile(`/proc/${pid}/${kind}_map`, `0 ${range[kind]} ${ID_RANGE_SIZE}\n`);
    else await runTool(`new${kind}map`, [`${pid}`, '0', `${range[kind]}`, `${ID_RANGE_SIZE}`]);
  }
}
