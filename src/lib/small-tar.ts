import { Header } from 'tar';

const BLOCK = 512;

/** A tar of a few files with short names, which belong to root and which anyone can run. */
export function tarOfFiles(files: (readonly [name: string, content: Buffer])[]): Buffer {
  const blocks = files.flatMap(([path, content]) => {
    const header = Buffer.alloc(BLOCK);
    new Header({ path, size: content.length, type: 'File', mode: 0o755, uid: 0, gid: 0, mtime: new Date(0) }).encode(
      header,
    );
    return [header, content, Buffer.alloc(-content.length & (BLOCK - 1))];
  });
  return Buffer.concat([...blocks, Buffer.alloc(2 * BLOCK)]);
}
