import { readFile } from 'node:fs/promises';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { createRequire } from 'node:module';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { contentType } from 'mime-types';
import { ifPresent, packagePath } from '../lib/fs/files.js';
import { sha256Hex } from '../lib/secrets.js';

/** Under this path, every host serves the styles and scripts of Berth's own pages. */
export const ASSETS_PATH = '/_berth/assets/';

const LIBRARIES = new Map([
  ['mermaid.js', '@mermaid-js/tiny/dist/mermaid.tiny.js'],
  ['papaparse.js', 'papaparse/papaparse.min.js'],
  ['xterm.js', '@xterm/xterm/lib/xterm.js'],
  ['xterm.css', '@xterm/xterm/css/xterm.css'],
  ['xterm-fit.js', '@xterm/addon-fit/lib/addon-fit.js'],
]);

interface Asset {
  plain: Buffer;
  gzipped: Buffer;
  etag: string;
}

/** Sends one of Berth's own styles, scripts or icons. Resolves to false if there is no such asset. */
export type SendAsset = (name: string, request: IncomingMessage, response: ServerResponse) => Promise<boolean>;

function pathOf(name: string): string {
  const library = LIBRARIES.get(name);
  if (library) return createRequire(import.meta.url).resolve(library);
  return packagePath(name.endsWith('.js') ? 'dist/web/browser' : 'templates/pages', name);
}

async function load(name: string): Promise<Asset | undefined> {
  const plain = await ifPresent(readFile(pathOf(name)));
  return plain && { plain, gzipped: await promisify(gzip)(plain), etag: `W/"${sha256Hex(`${plain}`).slice(0, 32)}"` };
}

export function createAssetSender(): SendAsset {
  const loaded = new Map<string, Promise<Asset | undefined>>();

  return async (name, request, response) => {
    if (!/^[a-z-]{1,30}\.(js|css|svg)$/.test(name)) return false;
    const loading = loaded.get(name) ?? load(name);
    loaded.set(name, loading);
    let asset: Asset | undefined;
    try {
      asset = await loading;
    } finally {
      if (!asset) loaded.delete(name);
    }
    if (!asset) return false;

    const headers = { etag: asset.etag, 'cache-control': 'no-cache', vary: 'Accept-Encoding' };
    const acceptsGzip = /\bgzip\b(?!;\s*q=0(\.0*)?(,|$))/.test(`${request.headers['accept-encoding']}`);
    const body = acceptsGzip ? asset.gzipped : asset.plain;
    if (request.headers['if-none-match'] === asset.etag) response.writeHead(304, headers).end();
    else {
      response.writeHead(200, {
        ...headers,
        ...(acceptsGzip && { 'content-encoding': 'gzip' }),
        'content-type': `${contentType(name)}`,
        'content-length': body.length,
        'x-content-type-options': 'nosniff',
      });
      response.end(request.method === 'HEAD' ? undefined : body);
    }
    return true;
  };
}
