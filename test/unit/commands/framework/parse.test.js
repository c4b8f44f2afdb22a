import assert from 'node:assert/strict';
import fc from 'fast-check';
import { quote } from 'shlex';
import t from 'tap';
import { createCommandTable } from '#src/commands/command-table.js';
import { parseCommand, splitLine } from '#src/commands/framework/parse.js';
import { UsageError } from '#src/lib/errors.js';
import { madeOf, property } from '../../../support/property.js';
import { anyText } from '../../generators.js';

const commands = createCommandTable({});

property(
  t,
  'shell-quoted words round-trip through splitLine',
  fc.array(anyText.filter((word) => word && !word.includes('\0'))),
  (words) => {
    assert.deepEqual(splitLine(words.map(quote).join(' '), 1e6), words);
  },
);

property(
  t,
  'any command line parses, or is a usage error with a suggested fix',
  madeOf(
    'logs ',
    'key ',
    'add ',
    'set ',
    'help ',
    'x ',
    '--',
    '-',
    'n',
    'f',
    'json ',
    'help',
    '=',
    '"',
    ' ',
    '9',
    'constructor',
  ),
  (line) => {
    try {
      return commands.includes(parseCommand(commands, line, 1000).command);
    } catch (error) {
      return error instanceof UsageError && error.lines('').length === 2;
    }
  },
);
