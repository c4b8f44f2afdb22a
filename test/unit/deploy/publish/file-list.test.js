import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { parseFileList } from '#src/deploy/publish/file-list.js';
import { madeOf, property } from '../../../support/property.js';
import { jsonField, objectWithKeys } from '../../generators.js';
import { passesOrSuggestsFix } from '../../outcomes.js';

property(
  t,
  'base64 content is accepted exactly when it decodes, with or without padding',
  madeOf('A', 'QUJD', '+', '_', ' ', '\r\n', '!'),
  fc.constantFrom('', '=', '==\n'),
  (digits, padding) => {
    const succeeds = (attempt) => {
      try {
        return attempt() !== undefined;
      } catch {
        return false;
      }
    };
    const files = [{ path: 'a', encoding: 'base64', content: digits + padding }];
    assert.equal(
      succeeds(() => parseFileList(files, 1)),
      succeeds(() => atob(digits.replaceAll('_', '/').replace(/\s/g, ''))),
    );
  },
);

property(
  t,
  'any file list is parsed, or is rejected with a suggested fix',
  fc.oneof(jsonField, fc.array(objectWithKeys('path', 'content', 'encoding', 'hash', 'delete'))),
  (files) => passesOrSuggestsFix(() => parseFileList(files, 10).every(({ path }) => typeof path === 'string')),
);
