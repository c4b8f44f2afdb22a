/** Building blocks for writing a tar archive from data that is not in files. */
import { Header, type HeaderData, Pax } from 'tar';

export const TAR_BLOCK = 512;

export function tarHeader(data: HeaderData): Buffer[] {
  const block = new Header({ uid: 0, gid: 0, size: 0, ...data });
  const extended = block.encode()
    ? [new Pax({ path: data.path, linkpath: data.linkpath, size: data.size }).encode()]
    : [];
  return [...extended, block.block ?? Buffer.alloc(0)];
}

/** Returns the padding that follows a file of this size. */
export const tarPadding = (size: number): Buffer => Buffer.alloc((TAR_BLOCK - (size % TAR_BLOCK)) % TAR_BLOCK);

export const tarEnd = (): Buffer => Buffer.alloc(2 * TAR_BLOCK);

/** Builds a complete tar archive of a few files, which are owned by root and executable by anyone. */
export function tarOfFiles(files: (readonly [name: string, content: Buffer])[]): Buffer {
  const blocks = files.flatMap(([path, content]) => [
    ...tarHeader({ path, size: content.length, type: 'File', mode: 0o755, mtime: new Date(0) }),
    content,
    tarPadding(content.length),
  ]);
  return Buffer.concat([...blocks, tarEnd()]);
}
