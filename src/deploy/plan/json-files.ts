import { getNodeValue, type ParseError, parseTree, printParseErrorCode } from 'jsonc-parser';
import { badProjectError } from './project.js';

/** Reads a file that must hold one JSON object. With `lenient`, it may have comments and trailing commas. */
export function parseJsonObject(file: string, text: string, lenient: boolean): Record<string, unknown> {
  const errors: ParseError[] = [];
  let value: unknown;
  try {
    const node = parseTree(text, errors, { allowTrailingComma: lenient, disallowComments: !lenient });
    value = node?.type === 'object' ? getNodeValue(node) : undefined;
  } catch {
    // The parser is recursive, so deep nesting overflows the stack.
    throw badProjectError(`${file} is nested too deeply.`, 'Fix it, and push again.');
  }
  const [first] = errors;
  if (first) {
    const line = text.slice(0, first.offset).split(/\r\n|\r|\n/).length;
    const what = printParseErrorCode(first.error)
      .replace(/(?<=.)[A-Z]/g, ' $&')
      .toLowerCase();
    throw badProjectError(`${file}, line ${line}, is not JSON: ${what}.`, 'Fix it, and push again.');
  }
  if (!value) throw badProjectError(`${file} does not hold a JSON object.`, 'Put its settings between { and }.');
  return value as Record<string, unknown>;
}
