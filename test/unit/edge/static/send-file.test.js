import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { createSendFile } from '#src/edge/static/send-file.js';
import { property } from '../../../support/property.js';

const sendFile = createSendFile({ limits: { cache: 1e6 } });
/** One end of a byte range, which may be left out. */
const position = fc.option(fc.nat(12), { nil: '', freq: 3 });

property(
  t,
  'a range request gets the status and Content-Range that RFC 9110 requires',
  fc.integer({ min: 1, max: 10 }),
  position,
  position,
  async (size, first, last) => {
    fc.pre(first === '' ? last !== '' : last === '' || last >= first);
    let sent;
    const response = {
      writeHead: (status, headers) => ({
        end: () => {
          sent = [status, headers['content-range']];
        },
      }),
    };
    const request = { method: 'HEAD', headers: { range: `bytes=${first}-${last}` } };
    await sendFile(request, response, { status: 200, headers: {}, file: { hash: 'a', size } });
    const start = first === '' ? Math.max(0, size - last) : first;
    const end = first === '' || last === '' ? size - 1 : Math.min(last, size - 1);
    assert.deepEqual(sent, start < size ? [206, `bytes ${start}-${end}/${size}`] : [416, `bytes */${size}`]);
  },
);
