import { runTool } from '../../lib/process/child-process.js';

export const DEBIAN_SUITE = 'bookworm';

/**
 * Returns apt source lines for the base image, using the Debian mirrors that the host's apt uses. On a host with no
 * Debian mirror, such as Ubuntu, the list is empty, and mmdebstrap then uses Debian's default mirror.
 */
export async function debianSources(): Promise<string[]> {
  const listed = await runTool('apt-get', ['indextargets', '--format', '$(LABEL)|$(REPO_URI)', 'Origin: Debian']).catch(
    () => '',
  );
  const mirrors = listed.split('\n').map((line) => line.split('|'));
  const mirror = (label: string): string | undefined =>
    mirrors.find(([each, uri]) => each === label && /^https?:/.test(uri ?? ''))?.[1];
  const [main, security] = [mirror('Debian'), mirror('Debian-Security')];
  if (!main) return [];
  return [
    `deb ${main} ${DEBIAN_SUITE} main`,
    `deb ${main} ${DEBIAN_SUITE}-updates main`,
    ...(security ? [`deb ${security} ${DEBIAN_SUITE}-security main`] : []),
  ];
}
