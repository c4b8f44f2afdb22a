import { z } from 'zod';
import { UsageError } from '../../lib/errors.js';

export const SHA256_HEX = /^[0-9a-f]{64}$/;

export const hashArgument = z
  .string()
  .transform((text) => text.toLowerCase().replace(/^sha256[:-]/, ''))
  .pipe(z.string().regex(SHA256_HEX, { error: 'must be a SHA-256, as 64 hex digits' }));

/** One file of a publish or a patch that is sent as JSON. */
export const LISTED_FILE_SCHEMA = z.strictObject({
  path: z.string().meta({ description: 'From the top of the site, such as css/main.css' }),
  content: z.string().nullable().optional().meta({ description: 'Its text, or its bytes in base64' }),
  encoding: z.enum(['utf8', 'utf-8', 'base64']).optional().meta({ description: 'Of content; the default is utf8' }),
  hash: hashArgument.optional().meta({ description: 'In place of content: the SHA-256 of bytes that the server has' }),
  size: z.number().int().min(0).optional().meta({ description: 'Beside a hash, its length in bytes' }),
  link: z
    .string()
    .min(1)
    .max(4096)
    .optional()
    .meta({ description: 'In place of content: where a symbolic link leads' }),
  executable: z.boolean().optional(),
  delete: z.boolean().optional().meta({ description: 'In a patch: remove this file or folder' }),
});
export type ListedFile = z.output<typeof LISTED_FILE_SCHEMA>;

const EXAMPLE = 'Send: {"files": [{"path": "index.html", "content": "<h1>Hello</h1>"}]}';

/**
 * Whether text is base64, in the standard or URL-safe alphabet, with or without padding and line breaks. Whitespace is
 * counted instead of removed, since removing millions of spaces would take seconds.
 */
function isBase64(text: string): boolean {
  const trimmed = text.trimEnd();
  const digits = trimmed.slice(0, -8) + trimmed.slice(-8).replace(/=\s*=?$/, '');
  if (!/[^\w+/-]/.test(digits)) return digits.length % 4 !== 1;
  let spaces = 0;
  for (let at = 0; at < digits.length; at++) if (digits.charCodeAt(at) <= 32) spaces++;
  return !/[^\w+/ \t\r\n-]/.test(digits) && (digits.length - spaces) % 4 !== 1;
}

function findProblem({ content, encoding, hash, link, delete: isDeleted }: ListedFile): string | undefined {
  const contentForms = [
    typeof content === 'string',
    hash !== undefined,
    link !== undefined,
    isDeleted === true || content === null,
  ];
  if (contentForms.filter(Boolean).length !== 1) return 'needs exactly one of content, hash, link and delete';
  return encoding === 'base64' && !isBase64(content ?? '') ? 'has content that is not base64' : undefined;
}

/** Validates the `files` field, which is a list of files or an object that maps paths to text. */
export function parseFileList(input: unknown, maxFiles: number): ListedFile[] {
  const isMap = typeof input === 'object' && input !== null && !Array.isArray(input);
  const files = isMap ? Object.entries(input).map(([path, content]) => ({ path, content })) : input;
  if (!Array.isArray(files) || files.length === 0 || files.length > maxFiles)
    throw new UsageError({
      message: `'files' must be a list of 1 to ${maxFiles} files.`,
      fix: input === undefined ? `${EXAMPLE} Settings alone have a route of their own, /settings.` : EXAMPLE,
    });
  return files.map((each, index) => {
    const { data, error } = LISTED_FILE_SCHEMA.safeParse(each);
    const [issue] = error?.issues ?? [];
    const problem = data
      ? findProblem(data)
      : `is wrong${issue?.path.length ? ` in '${issue.path.join('.')}'` : ''}: ${issue?.message.slice(0, 200)}`;
    if (data && !problem) return data;
    throw new UsageError({ message: `files[${index}] ${problem}.`, fix: EXAMPLE });
  });
}
