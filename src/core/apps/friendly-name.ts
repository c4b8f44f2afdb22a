import { randomInt } from 'node:crypto';

const ADJECTIVES =
  `amber bold brisk calm clear coral deep early fair fleet gentle glad hardy keen light lively lucky merry misty nimble
  proud quiet rapid salty silver snug steady sunny swift tidy trusty windy`.split(/\s+/);
const NOUNS =
  `anchor bay beacon buoy canoe cove cutter dinghy dock dolphin ferry gull harbor heron island jetty kayak keel ketch lagoon
  mast otter pier puffin reef rudder seal skiff sloop tern tide yawl`.split(/\s+/);

/**
 * Generates a name such as `brisk-otter`. `attempt` counts the names that were already taken. After three, a number is
 * appended, in case the plain names are used up.
 */
export function generateFriendlyName(attempt: number): string {
  const words = [ADJECTIVES, NOUNS].map((list) => list[randomInt(list.length)]).join('-');
  return attempt < 3 ? words : `${words}-${randomInt(10, 10_000)}`;
}
