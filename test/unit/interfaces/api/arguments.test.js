import fc from 'fast-check';
import t from 'tap';
import { createCommandTable } from '#src/commands/command-table.js';
import { parseNamedArguments } from '#src/interfaces/api/arguments.js';
import { property } from '../../../support/property.js';
import { objectWithKeys } from '../../generators.js';
import { passesOrSuggestsFix } from '../../outcomes.js';

const NAMES = 'name labels expires private scope cpus env allow-secrets constructor __proto__'.split(' ');

const containsNul = (parsed) =>
  JSON.stringify(parsed, (_, value) => (typeof value === 'bigint' ? 0 : value)).includes('\\u0000');

property(
  t,
  'any parameters parse to values without NUL characters, or are rejected with a suggested fix',
  fc.constantFrom(...createCommandTable({})),
  objectWithKeys(...NAMES),
  (command, parameters) => passesOrSuggestsFix(() => !containsNul(parseNamedArguments(command, parameters, {}))),
);
