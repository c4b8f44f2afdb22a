import { createHash } from 'node:crypto';
import { z } from 'zod';
import { createKeyedQueue } from '../../lib/async/concurrency.js';
import { randomName } from '../../lib/fs/files.js';
import type { MachineSpec } from '../drivers/driver.js';
import type { ImageStore } from '../images/image-store.js';
import { type IncusApi, ignoreNotFound } from './api-client.js';
import type { IncusInstanceType } from './cluster-info.js';
import { CONVERSION_SCRIPTS, imageMetadataTar, withConvertedImage } from './image-conversion.js';

const IMAGES = z.array(z.object({ fingerprint: z.string(), properties: z.record(z.string(), z.string()).nullable() }));

export interface ClusterImage {
  fingerprint: string;
  /** The space that the image takes on a machine's disk. */
  mib: number;
}

/**
 * The cluster's copies of Berth's images. The cluster distributes them to its members. An image is needed only to
 * create a machine, so removing it does not affect existing machines.
 */
export interface ClusterImages {
  /** Returns the cluster's copy of an image, importing it the first time. */
  ensure(spec: Pick<MachineSpec, 'image' | 'kit'>, kind: IncusInstanceType): Promise<ClusterImage>;
  /** Removes the cluster images that were made from the image with this hash. */
  remove(hash: string): Promise<void>;
}

async function* multipart(boundary: string, parts: Record<string, AsyncIterable<Buffer>>): AsyncGenerator<Buffer> {
  for (const [name, chunks] of Object.entries(parts)) {
    yield Buffer.from(`--${boundary}\r\nContent-Disposition: form-data; name="${name}"; filename="${name}"\r\n\r\n`);
    yield* chunks;
    yield Buffer.from('\r\n');
  }
  yield Buffer.from(`--${boundary}--\r\n`);
}

export function createClusterImages({ api, images }: { api: IncusApi; images: ImageStore }): ClusterImages {
  const queue = createKeyedQueue();
  const list = (filter?: string): Promise<z.infer<typeof IMAGES>> =>
    api.get('/images', IMAGES, { recursion: '1', filter });

  async function find(key: string): Promise<ClusterImage | undefined> {
    const found = (await list(`properties.berth_key eq ${key}`)).find((each) => each.properties?.berth_key === key);
    return found && { fingerprint: found.fingerprint, mib: Number(found.properties?.berth_mib) };
  }

  return {
    ensure({ image, kit }, kind) {
      const key = createHash('sha256').update([image, kit, kind, CONVERSION_SCRIPTS].join()).digest('hex');
      return queue.run(key, async () => {
        const known = await find(key);
        if (known) return known;
        await withConvertedImage(images, { image, kit, kind }, (root, mib) => {
          const metadata = imageMetadataTar({
            berth_key: key,
            berth_image: image,
            berth_kit: kit,
            berth_mib: `${mib}`,
          });
          const [boundary, name] = [randomName(), kind === 'container' ? 'rootfs' : 'rootfs.img'];
          const type = `multipart/form-data; boundary=${boundary}`;
          return api.upload('/images', { 'content-type': type }, multipart(boundary, { metadata, [name]: root }));
        });
        return (
          (await find(key)) ??
          Promise.reject(new Error('The cluster accepted the image upload, but does not list the image.'))
        );
      });
    },
    async remove(hash) {
      for (const { fingerprint, properties } of (await list().catch(ignoreNotFound)) ?? [])
        if ([properties?.berth_image, properties?.berth_kit].includes(hash))
          await api.change('DELETE', `/images/${fingerprint}`);
    },
  };
}
