/**
 * Draws Mermaid code blocks as diagrams. Each is shown in an `<img>`, so that no script or link in a diagram can affect
 * the page.
 */
import { createElement, findAll } from './dom.js';

declare const mermaid: {
  initialize(settings: object): void;
  render(id: string, text: string): Promise<{ svg: string }>;
};

const SETTINGS = {
  startOnLoad: false,
  securityLevel: 'strict',
  suppressErrorRendering: true,
  htmlLabels: false,
  fontFamily: 'sans-serif',
};

function svgToImage(markup: string, source: string): HTMLImageElement {
  const svg = new DOMParser().parseFromString(markup, 'text/html').querySelector('svg');
  if (!svg) throw new Error('Nothing was drawn.');
  const { width, height } = svg.viewBox.baseVal;
  const src = `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(svg))}`;
  return Object.assign(createElement('img', '', 'diagram'), { src, width, height, alt: `Diagram: ${source}` });
}

const darkMode = matchMedia('(prefers-color-scheme: dark)');
const diagrams = new Set(
  findAll('pre.diagram').map((shown: HTMLElement) => ({ shown, source: shown.textContent ?? '' })),
);
let renderCount = 0;

async function renderAll(): Promise<void> {
  mermaid.initialize({ ...SETTINGS, theme: darkMode.matches ? 'dark' : 'default' });
  for (const diagram of diagrams) {
    try {
      const image = svgToImage(
        (await mermaid.render(`berth_diagram_${renderCount++}`, diagram.source)).svg,
        diagram.source,
      );
      diagram.shown.replaceWith(image);
      diagram.shown = image;
    } catch (error) {
      const [reason] = (error instanceof Error ? error.message : '').split('\n', 1);
      if (diagrams.delete(diagram))
        diagram.shown.before(createElement('p', `This diagram could not be drawn. ${reason}`, 'note'));
    }
  }
}

darkMode.addEventListener('change', renderAll);
await renderAll();
