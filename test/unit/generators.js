// Input generators that tests in several folders share.

import fc from 'fast-check';
import { madeOf } from '../support/property.js';
import { utf16 } from '../support/run.js';

export const anyText = fc.string({ unit: 'binary' });

export const bytesOfLength = (length) => fc.uint8Array({ minLength: length, maxLength: length }).map(Buffer.from);

export const fileContent = fc.uint8Array({ maxLength: 1500, size: 'max' }).map(Buffer.from);

/** Text that mixes every kind of line ending with comments and multi-byte characters. */
export const multilineText = madeOf('a', ' ', '#', 'é', '\n', '\r', '\r\n');

/** Any JSON value, or one of the strings that request fields expect. */
export const jsonField = fc.oneof(
  fc.jsonValue({ maxDepth: 2 }),
  fc.constantFrom('base64', 'aGk=', 'a'.repeat(64), '7d'),
);

/** Objects that have some of these keys, with any values. */
export const objectWithKeys = (...keys) => fc.dictionary(fc.constantFrom(...keys), jsonField, { maxKeys: 3 });

/** Functions that encode text as an editor might save it: UTF-8, or Windows-style UTF-8 or UTF-16. */
export const fileEncoder = fc.constantFrom(
  (text) => Buffer.from(text),
  (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  (text) => utf16(text.replaceAll('\n', '\r\n')),
);

/** Text that mixes fragments of berth.json, Procfile and .env syntax. */
export const malformedConfig = madeOf(...'{ } " "dir" "size" "__proto__" : , 1 web A = #'.split(' '), ..."\n\r'\\ \0");

export const arrayOf = (length, itemAt) => Array.from({ length }, (_, index) => itemAt(index));
