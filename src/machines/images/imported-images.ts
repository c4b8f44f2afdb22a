import { createWriteStream } from 'node:fs';
import { chmod, copyFile, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Selectable } from 'kysely';
import { z } from 'zod';
import type { Limits } from '../../config/limits.js';
import type { Caller } from '../../core/accounts/caller.js';
import { isSettableVariable, MAX_VARIABLES } from '../../core/apps/env-var-names.js';
import { checkName } from '../../core/apps/names.js';
import { checkTierQuota } from '../../core/quotas/tiers.js';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { limitBytes } from '../../lib/async/streams.js';
import { BerthError } from '../../lib/errors.js';
import { packagePath } from '../../lib/fs/files.js';
import { quoted } from '../../lib/text/strings.js';
import { formatBytes, formatCount } from '../../lib/text/units.js';
import type { Db, Tables } from '../../storage/db/schema.js';
import { FILE_CAPABILITIES, jailCommand } from '../host/jail.js';
import { runInNamespaces } from '../host/namespaced-process.js';
import { checkHostRequirements } from '../host/requirements.js';
import type { ImageStore } from './image-store.js';

export const BASE_IMAGE_NAME = 'debian';

const MAX_ENTRIES = 500_000;
const UNPACK_SECONDS = 900;
const UNPACK_MEMORY_BYTES = 2e9;
const MIN_IMAGE_MIB = 64;
const BAD_IMAGE_FIX = "Send what 'docker save', 'docker export' or 'skopeo copy ... oci-archive:FILE' writes.";

/**
 * The JSON that flatten.py prints after unpacking an image. That script has processed a tenant's data, so its output is
 * validated as untrusted input.
 */
const UNPACKER_REPORT = z.object({
  problem: z.string().max(500).optional(),
  env: z.record(z.string(), z.string()).default({}),
});

export type ImportedImage = Selectable<Tables['images']>;

export interface ImageImportRequest {
  caller: Caller;
  name: string;
  archive: AsyncIterable<Buffer>;
  progress(line: string): void;
  signal: AbortSignal;
}

/** Images that accounts have imported. Machines created from an image keep working after it is removed. */
export interface ImportedImages {
  list(caller: Caller): Promise<ImportedImage[]>;
  get(caller: Caller, name: string): Promise<ImportedImage>;
  import(request: ImageImportRequest): Promise<ImportedImage>;
  remove(caller: Caller, name: string): Promise<void>;
}

export function createImportedImages({
  db,
  images,
  limits,
}: {
  db: Db;
  images: ImageStore;
  limits: Limits;
}): ImportedImages {
  const importQueue = createKeyedQueue();
  const owned = (caller: Caller) => db.selectFrom('images').selectAll().where('owner_id', '=', caller.accountId);
  const tooLarge = (amount: string): BerthError =>
    new BerthError({
      code: 'limit',
      message: `The image has more than ${amount}, which is the limit.`,
      fix: 'Send a smaller one.',
    });
  const nameTaken = (name: string): BerthError =>
    new BerthError({
      code: 'exists',
      message: `There is already an image named '${name}'.`,
      fix: 'Choose another name.',
    });

  /**
   * Merges the uploaded archive's layers into a single file system, written to `root.tar` in `work`. Resolves to the
   * image's environment variables.
   */
  async function flatten(
    work: string,
    { archive, progress, signal }: ImageImportRequest,
  ): Promise<Record<string, string>> {
    const system = await images.tree(await images.base({ progress, signal }));
    const received = limitBytes(archive, limits.image, () => tooLarge(formatBytes(limits.image)));
    await pipeline(received, createWriteStream(join(work, 'archive')), { signal });
    await Promise.all([
      copyFile(packagePath('templates/image/flatten.py'), join(work, 'flatten.py')),
      writeFile(join(work, 'root.tar'), ''),
    ]);
    await Promise.all(['archive', 'flatten.py', 'root.tar'].map((name) => chmod(join(work, name), 0o666)));

    progress('Unpacking...');
    const command = [
      ...['timeout', '-s', 'KILL', `${UNPACK_SECONDS}`, 'prlimit', `--as=${UNPACK_MEMORY_BYTES}`],
      ...jailCommand({
        system: '/mnt/system/root',
        write: ['import'],
        allow: [...FILE_CAPABILITIES, 'SYS_CHROOT'],
        extraArgs: ['--chdir', '/mnt/import'],
      }),
      ...[
        'sh',
        '-c',
        'mkdir root && exec python3 -I -X utf8 flatten.py archive root root.tar "$@"',
        'sh',
        `${limits.image}`,
        `${MAX_ENTRIES}`,
      ],
    ];
    const { problem, env } = UNPACKER_REPORT.parse(
      JSON.parse(await runInNamespaces({ mounts: { system, import: work }, command, signal })),
    );
    if (problem === 'too-many-bytes') throw tooLarge(formatBytes(limits.image));
    if (problem === 'too-many-entries') throw tooLarge(formatCount(MAX_ENTRIES, 'file'));
    if (problem)
      throw new BerthError({ code: 'bad_image', message: `That is not an image. ${problem}`, fix: BAD_IMAGE_FIX });
    const usable = Object.entries(env).filter(
      ([name, value]) => isSettableVariable(name) && value.length < 4096 && !/[\0\p{Cs}]/u.test(value),
    );
    return Object.fromEntries(usable.slice(0, MAX_VARIABLES / 2));
  }

  async function importImage(request: ImageImportRequest): Promise<ImportedImage> {
    const { caller, name } = request;
    if (name === BASE_IMAGE_NAME || (await owned(caller).where('name', '=', name).executeTakeFirst()))
      throw nameTaken(name);
    await checkTierQuota(db, caller.accountId, { disk_mib: MIN_IMAGE_MIB });
    return images.withScratchFolder(async (work) => {
      const env = await flatten(work, request);
      const usedMib = Math.max(MIN_IMAGE_MIB, Math.ceil((await stat(join(work, 'root.tar'))).size / 2 ** 20));
      await checkTierQuota(db, caller.accountId, { disk_mib: usedMib });
      await chmod(join(work, 'root.tar'), 0o644);
      const hash = await images.add(join(work, 'root.tar'));
      return db.transaction().execute(async (trx) => {
        await checkTierQuota(trx, caller.accountId, { disk_mib: usedMib });
        const row = { owner_id: caller.accountId, name, hash, env, used_mib: usedMib };
        return trx.insertInto('images').values(row).returningAll().executeTakeFirstOrThrow();
      });
    });
  }

  return {
    list: (caller) => owned(caller).orderBy('name').execute(),
    async get(caller, name) {
      const image = await owned(caller).where('name', '=', name).executeTakeFirst();
      if (image) return image;
      throw new BerthError({
        code: 'not_found',
        message: `You have no image of your own named ${quoted(name)}.`,
        fix: 'To list them',
        command: 'image ls',
      });
    },
    async import(request) {
      checkName(request.name);
      await checkHostRequirements();
      return importQueue.run(request.caller.accountId, () => importImage(request));
    },
    async remove(caller, name) {
      await db.deleteFrom('images').where('owner_id', '=', caller.accountId).where('name', '=', name).execute();
    },
  };
}
