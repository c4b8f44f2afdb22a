import { createHmac, randomBytes } from 'node:crypto';

const PREFIX = 'whsec_';

export const newSigningSecret = (): string => PREFIX + randomBytes(32).toString('base64');

/**
 * Builds the signature headers of the Standard Webhooks specification. The timestamp is the time of this attempt, not
 * of the event, because receivers reject a request with an old timestamp.
 */
export function signedHeaders({
  id,
  body,
  secret,
}: {
  id: string;
  body: string;
  secret: string;
}): Record<string, string> {
  const timestamp = Math.floor(Date.now() / 1000);
  const key = Buffer.from(secret.slice(PREFIX.length), 'base64');
  const signature = createHmac('sha256', key).update(`${id}.${timestamp}.${body}`).digest('base64');
  return { 'webhook-id': id, 'webhook-timestamp': `${timestamp}`, 'webhook-signature': `v1,${signature}` };
}
