/** The headings of `help` and of the command reference, in the order that they appear. */
const HEADINGS = {
  deploying: 'Deploying',
  apps: 'Running sites and apps',
  machines: 'Machines',
  sharing: 'Domains and sharing',
  llm: 'LLM proxy',
  account: 'Your account',
  admin: 'Administration',
};

export type HelpTopic = keyof typeof HEADINGS;

/** Groups commands by topic, keeping their order within each. A topic with no commands is left out. */
export function groupByTopic<Item extends { topic: HelpTopic }>(
  commands: Item[],
): { topic: string; heading: string; commands: Item[] }[] {
  return Object.entries(HEADINGS)
    .map(([topic, heading]) => ({ topic, heading, commands: commands.filter((each) => each.topic === topic) }))
    .filter((group) => group.commands.length > 0);
}
