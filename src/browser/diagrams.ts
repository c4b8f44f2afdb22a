/* Draws Mermaid blocks. Each becomes an image, so nothing in a diagram can act on the page. */
import { all, element } from './dom.js';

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

function asImage(markup: string, source: string): HTMLImageElement {
  const svg = new DOMParser().parseFromString(markup, 'text/html').querySelector('svg');
  if (!svg) throw new Error('Nothing was drawn.');
  const { width, height } = svg.viewBox.baseVal;
  const src = `data:image/svg+xml,${encodeURIComponent(new XMLSerializer().serializeToString(svg))}`;
  return Object.assign(element('img', '', 'diagram'), { src, width, height, alt: `Diagram: ${source}` });
}

const dark = matchMedia('(prefers-color-scheme: dark)');
const diagrams = new Set(all('pre.diagram').map((shown: HTMLElement) => ({ shown, source: shown.textContent ?? '' })));
let drawn = 0;

async function drawAll(): Promise<void> {
  mermaid.initialize({ ...SETTINGS, theme: dark.matches ? 'dark' : 'default' });
  for (const diagram of diagrams) {
    try {
      const image = asImage((await mermaid.render(`berth_diagram_${drawn++}`, diagram.source)).svg, diagram.source);
      diagram.shown.replaceWith(image);
      diagram.shown = image;
    } catch (error) {
      const [why] = (error instanceof Error ? error.message : '').split('\n', 1);
      if (diagrams.delete(diagram))
        diagram.shown.before(element('p', `This diagram could not be drawn. ${why}`, 'note'));
    }
  }
}

dark.addEventListener('change', drawAll);
await drawAll();
