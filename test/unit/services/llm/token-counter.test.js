import fc from 'fast-check';
import t from 'tap';
import {
  billableUsage,
  createMessagesMeter,
  emptyReading,
  meterChat,
  meterResponses,
} from '#src/services/llm/token-counter.js';
import { property } from '../../../support/property.js';
import { malformedMessage } from './generators.js';

property(
  t,
  'billed token counts are non-negative integers, whatever the provider sends',
  fc.array(malformedMessage),
  (messages) => {
    const counts = [meterChat, meterResponses, createMessagesMeter()].flatMap((meter) => {
      const reading = emptyReading();
      for (const message of messages) meter(reading, message);
      return Object.values(billableUsage(reading, 10)?.usage ?? {});
    });
    return counts.every((count) => Number.isSafeInteger(count) && count >= 0);
  },
);
