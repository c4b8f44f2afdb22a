/**
 * Converts one of Berth's images to the formats that a cluster imports, adding the boot image's tools and an init
 * process.
 */
import { createReadStream, readFileSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { packagePath } from '../../lib/fs/files.js';
import { tarOfFiles } from '../../lib/fs/tar.js';
import { FILE_CAPABILITIES, jailCommand } from '../host/jail.js';
import { runInNamespaces } from '../host/namespaced-process.js';
import { checkHostRequirements } from '../host/requirements.js';
import type { ImageStore } from '../images/image-store.js';
import type { IncusInstanceType } from './cluster-info.js';

const template = (name: string): string => readFileSync(packagePath('templates/incus', name), 'utf8');
const [INIT, VM_INIT, MAKE_IMAGE] = [template('init'), template('vm-init'), template('make-image')];

/**
 * The text of the scripts that convert an image. It is part of a converted image's cache key, so that changing a script
 * causes a new conversion.
 */
export const CONVERSION_SCRIPTS = [INIT, VM_INIT, MAKE_IMAGE].join();

/** Multiplying a tar's size by this estimates its unpacked size, since files take more space in file system blocks. */
const SIZE_OVERHEAD = 1.15;

export async function* imageMetadataTar(properties: Record<string, string>): AsyncGenerator<Buffer> {
  // JSON is valid YAML.
  const metadata = { architecture: 'x86_64', creation_date: 1, properties: { description: 'Berth', ...properties } };
  yield tarOfFiles([['metadata.yaml', Buffer.from(JSON.stringify(metadata))]]);
}

async function* concatFiles(...paths: string[]): AsyncGenerator<Buffer> {
  for (const path of paths) yield* createReadStream(path, { highWaterMark: 2 ** 20 });
}

/**
 * Converts one of Berth's images to the form that Incus imports: a root tar for a container, or a disk for a virtual
 * machine. Calls `use` with the result and its unpacked size in MiB. `kit` is the hash of the boot image.
 */
export async function withConvertedImage(
  images: ImageStore,
  { image, kit, kind }: { image: string; kit: string; kind: IncusInstanceType },
  use: (root: AsyncIterable<Buffer>, mib: number) => Promise<void>,
): Promise<void> {
  await checkHostRequirements(kind === 'container' ? undefined : 'incus');
  const tar = await images.tar(image);
  const mib = Math.ceil(((await stat(tar)).size * SIZE_OVERHEAD) / 2 ** 20) + 64;
  await images.withScratchFolder(async (out) => {
    const script = ['sh', '-ec', MAKE_IMAGE, 'sh', kind, `${mib}`, INIT, VM_INIT];
    const command = [...jailCommand({ read: ['kit', 'tar'], write: ['out'], allow: FILE_CAPABILITIES }), ...script];
    const totalMib = Number(
      await runInNamespaces({ mounts: { out, tar, kit: await images.bootFile(kit, '.') }, command }),
    );
    await use(kind === 'container' ? concatFiles(join(out, 'root'), tar) : concatFiles(join(out, 'root')), totalMib);
  });
}
