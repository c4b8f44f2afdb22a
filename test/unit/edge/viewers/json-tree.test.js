import fc from 'fast-check';
import t from 'tap';
import { renderJsonTree } from '#src/edge/viewers/json-tree.js';
import { property } from '../../../support/property.js';

property(t, 'a JSON document cannot add its own markup to the tree view', fc.jsonValue(), (value) => {
  const { markup } = renderJsonTree(JSON.stringify({ '<i>': value }));
  return !/<(?!\/?(div|span|details|summary|button)\b)/.test(markup);
});
