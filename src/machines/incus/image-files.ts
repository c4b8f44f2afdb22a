/**
 * Converts one of Berth's images to the formats that a cluster imports, adding the boot image's tools and an init
 * process.
 */
import { createReadStream, readFileSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { packagePath } from '../../lib/files.js';
import { tarOfFiles } from '../../lib/tar.js';
import { runInCell } from '../host/cell.js';
import { FILE_CAPABILITIES, jail } from '../host/jail.js';
import { checkHost } from '../host/requirements.js';
import type { ImageStore } from '../images/store.js';
import type { Kind } from './survey.js';

const template = (name: string): string => readFileSync(packagePath('templates/incus', name), 'utf8');
const [INIT, VM_INIT, MAKE] = [template('init'), template('vm-init'), template('make-image')];

/**
 * The scripts that determine a converted image, besides the image and the boot image. They are part of its cache key.
 */
export const INITS = [INIT, VM_INIT, MAKE].join();

/** Files take more space in file system blocks than in a tar. */
const SLACK = 1.15;

export async function* metadataOf(properties: Record<string, string>): AsyncGenerator<Buffer> {
  // JSON is valid YAML.
  const about = { architecture: 'x86_64', creation_date: 1, properties: { description: 'Berth', ...properties } };
  yield tarOfFiles([['metadata.yaml', Buffer.from(JSON.stringify(about))]]);
}

async function* contentsOf(...paths: string[]): AsyncGenerator<Buffer> {
  for (const path of paths) yield* createReadStream(path, { highWaterMark: 2 ** 20 });
}

/**
 * Converts an image, and calls `use` with the result and its unpacked size in MiB. The result is a root tar for a
 * container, or a disk for a virtual machine.
 */
export async function withRootOf(
  images: ImageStore,
  { image, kit, kind }: { image: string; kit: string; kind: Kind },
  use: (root: AsyncIterable<Buffer>, mib: number) => Promise<void>,
): Promise<void> {
  await checkHost(kind === 'container' ? undefined : 'incus');
  const tar = await images.tar(image);
  const mib = Math.ceil(((await stat(tar)).size * SLACK) / 2 ** 20) + 64;
  await images.inScratch(async (out) => {
    const script = ['sh', '-ec', MAKE, 'sh', kind, `${mib}`, INIT, VM_INIT];
    const command = [...jail({ read: ['kit', 'tar'], write: ['out'], allow: FILE_CAPABILITIES }), ...script];
    const whole = Number(await runInCell({ mounts: { out, tar, kit: await images.kit(kit, '.') }, command }));
    await use(kind === 'container' ? contentsOf(join(out, 'root'), tar) : contentsOf(join(out, 'root')), whole);
  });
}
