import type { IncomingMessage } from 'node:http';
import { PassThrough, Readable } from 'node:stream';
import busboy from 'busboy';
import type { Limits } from '../../config/limits.js';
import { tooManyEntriesError, transferTooLargeError } from '../../core/quotas/limit-errors.js';
import { isArchive } from '../../deploy/pipeline/archive.js';
import { detectPayload, type PublishPayload } from '../../deploy/publish/payload.js';
import type { Spool, SpooledBody } from '../../deploy/publish/spool.js';
import { limitBytes } from '../../lib/async/streams.js';
import { BerthError, errorMessage, UsageError } from '../../lib/errors.js';
import { sha256Hex } from '../../lib/secrets.js';

const MAX_FIELDS = 200;
const MAX_FIELD_BYTES = 32_000;

/** The parsed body of a request. */
export interface ReceivedBody {
  /** The files or archive to publish. It is undefined for a route that takes no files. */
  sent?: PublishPayload;
  /** The command arguments that came in the body. */
  fields: Record<string, unknown>;
  /**
   * A hash of the contents, used to recognise a retried request. It ignores a multipart form's boundary string, which
   * changes on each attempt.
   */
  digest: string;
}

export const contentTypeOf = ({ headers }: IncomingMessage): string =>
  (headers['content-type'] ?? '').split(';', 1)[0]?.trim().toLowerCase() ?? '';

/**
 * Returns the request body as a stream that can be destroyed without closing the connection, so that a response can
 * still be sent.
 */
export function requestBodyStream(request: IncomingMessage): Readable {
  const body = request.pipe(new PassThrough()).on('error', () => {});
  const interrupt = (): void =>
    void body.destroy(new BerthError({ code: 'interrupted', message: 'The request was cut off.' }));
  request.once('aborted', interrupt);
  if (request.socket.destroyed) interrupt();
  return body.once('close', () => request.unpipe(body));
}

/**
 * Chooses the path of an uploaded file. A file name that contains a folder is used as it is. Otherwise the field name
 * is used if it looks like a path, and the file name if not.
 */
function pathOfPart(field: string, filename: string | undefined): string {
  const fileName = filename?.replaceAll('\\', '/');
  return fileName && (fileName.includes('/') || !/[./]/.test(field)) ? fileName : field;
}

function readMultipart(
  request: IncomingMessage,
  spool: Spool,
  limits: Limits,
): Promise<Pick<ReceivedBody, 'fields'> & { files: { path: string; body: SpooledBody }[] }> {
  return new Promise((resolve, reject) => {
    const source = requestBodyStream(request);
    const fields: Record<string, string[]> = Object.create(null);
    const files: { path: string; body: SpooledBody }[] = [];
    let spooling: Promise<unknown> = Promise.resolve();
    let previousSpooling = spooling;
    const malformed = (error: unknown): Error =>
      error instanceof BerthError
        ? error
        : new UsageError({
            message: `That form is malformed (${errorMessage(error)}).`,
            fix: 'Send it as curl -F does.',
          });
    const parserLimits = { files: limits.files, fields: MAX_FIELDS, fieldSize: MAX_FIELD_BYTES };
    let parser: busboy.Busboy;
    try {
      parser = busboy({ headers: request.headers, preservePath: true, defParamCharset: 'utf8', limits: parserLimits });
    } catch (error) {
      return reject(malformed(error));
    }
    function fail(error: unknown): void {
      source.destroy();
      parser.destroy();
      // Wait for pending writes to finish, because the caller discards the spool on rejection.
      void spooling.then(() => reject(error));
    }
    parser.on('file', (field, stream, { filename }) => {
      stream.on('error', () => {});
      previousSpooling = spooling;
      spooling = spooling.then(() =>
        spool.add(stream).then(
          // Browsers send a part even for a file field that was left empty, so skip those.
          (body) =>
            (filename || body.size > 0 || /[./]/.test(field)) &&
            files.push({ path: pathOfPart(field ?? '', filename), body }),
          (error: unknown) => fail(stream.errored ? malformed(error) : error),
        ),
      );
    });
    parser.on('field', (name, value, { valueTruncated }) => {
      fields[name] = [...(fields[name] ?? []), value];
      if (valueTruncated) fail(malformed('a field is too long: send it as a file'));
    });
    parser
      .on('filesLimit', () => fail(tooManyEntriesError('file', limits.files)))
      .on('fieldsLimit', () => fail(malformed('too many fields')));
    parser.on('error', (error) => fail(malformed(error)));
    parser.on('finish', () =>
      spooling.then(() =>
        resolve({
          files,
          fields: Object.fromEntries(
            Object.entries(fields).map(([name, all]) => [name, all.length > 1 ? all : all[0]]),
          ),
        }),
      ),
    );
    // The parser applies backpressure only within a large part, so many small parts would pile up in memory. Before
    // passing on each chunk, wait until every part but the current one has been spooled.
    async function* withBackpressure(): AsyncGenerator<Buffer> {
      for await (const chunk of limitBytes(source, limits.push, () => transferTooLargeError('upload', limits.push))) {
        await previousSpooling;
        yield chunk;
      }
    }
    Readable.from(withBackpressure(), { highWaterMark: 1 }).on('error', fail).pipe(parser);
  });
}

/**
 * Reads the files in a request's body into the spool, which is temporary storage for uploads. If `as` is given, the
 * whole body becomes one file with that path.
 */
export async function receiveFiles(
  request: IncomingMessage,
  as: string | undefined,
  spool: Spool,
  limits: Limits,
): Promise<ReceivedBody> {
  if (Number(request.headers['content-length']) > limits.push) throw transferTooLargeError('upload', limits.push);
  if (!['identity', undefined].includes(request.headers['content-encoding']))
    throw new UsageError({
      message: 'Content-Encoding is not supported.',
      fix: 'Leave it out. A tar.gz or a zip needs none.',
    });
  const type = contentTypeOf(request);
  if (type !== 'multipart/form-data') {
    const body = await spool.add(requestBodyStream(request));
    const fileName = as ?? /filename="?([^";]+)/i.exec(request.headers['content-disposition'] ?? '')?.[1];
    const { payload, fields = {} } = await detectPayload(
      body,
      {
        as: as ?? (isArchive(body.head) && /\.(zip|tar|tgz|tar\.gz)$/i.test(fileName ?? '') ? undefined : fileName),
        type,
      },
      limits,
    );
    return { sent: payload, fields, digest: `${type} ${fileName} ${body.hash}` };
  }
  const { files, fields } = await readMultipart(request, spool, limits);
  const [first] = files;
  if (!first) throw new UsageError({ message: 'That form has no files.', fix: 'With curl: -F file=@index.html' });
  const digest = sha256Hex(JSON.stringify([fields, files.map(({ path, body }) => [path, body.hash])]));
  const targetPath = as ?? fields.as ?? fields.path;
  if (files.length > 1) return { sent: { files }, fields, digest };
  if (typeof targetPath === 'string') return { sent: { files: [{ ...first, path: targetPath }] }, fields, digest };
  const shouldUnpack = isArchive(first.body.head) && /\.(zip|tar|tgz|tar\.gz)$|^[^.]*$/i.test(first.path);
  return { sent: shouldUnpack ? { archive: first.body, files: [] } : { files }, fields, digest };
}
