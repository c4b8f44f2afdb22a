import type { Project } from './project.js';
import type { Toolchain } from './toolchain.js';

const FORMATS = ['toml', 'yaml', 'yml', 'json'];

/**
 * Detects a Hugo site. `url` is the address that the site will have. The build uses it as Hugo's baseURL if the
 * configured one is missing or a placeholder, and always for a preview.
 */
export async function detectHugo(
  project: Project,
  { url, isPreview }: { url: string; isPreview: boolean },
): Promise<Toolchain | undefined> {
  const findConfig = (stem: string): string | undefined =>
    FORMATS.map((format) => `${stem}.${format}`).find(project.has);
  // Other tools also have a 'config' file, so it counts only beside Hugo's usual folders.
  const looksLikeHugo =
    project.hasFolder('archetypes') ||
    (project.hasFolder('content') && project.hasFolder('layouts') && !project.has('package.json'));
  const config = findConfig('hugo') ?? (looksLikeHugo ? findConfig('config') : undefined);
  if (!config && !(looksLikeHugo && project.hasFolder('config'))) return undefined;

  const [, baseUrl = ''] =
    /^[ \t{]*"?baseURL"?\s*[=:]\s*["']?([^"'\s]*)/im.exec((config && (await project.readText(config))) ?? '') ?? [];
  const isPlaceholder =
    config !== undefined && (baseUrl === '' || /^https?:\/\/(www\.)?example\.(org|com)\b/.test(baseUrl));
  const pointsElsewhere = !isPreview && !isPlaceholder && /^https?:/.test(baseUrl) && !baseUrl.startsWith(url);
  return {
    name: 'Hugo',
    build: 'hugo',
    buildVariables: { HUGO_CACHEDIR: '/cache/hugo', ...((isPreview || isPlaceholder) && { HUGO_BASEURL: `${url}/` }) },
    warnings: pointsElsewhere
      ? [
          `baseURL in ${config} is another address, so links will lead there. HUGO_BASEURL, set with 'env set', overrides it.`,
        ]
      : [],
  };
}
