// Draws the first table of docs/performance.md as an SVG bar chart. Each bar compares a benchmark with its target.
const [ROW_HEIGHT, LABEL_WIDTH, TARGET_WIDTH, MAX_SCORE] = [22, 560, 130, 2];
const ROW_WITH_TARGET = /^\| (.+?) \| .+? \| ([\d.]+)× \| at (least|most) ([\d.]+)×: \W*(met|missed)/gim;

function renderBar([, title, ratio, bound, target, verdict], index) {
  const score = bound === 'least' ? ratio / target : target / ratio;
  const [y, width] = [(index + 2) * ROW_HEIGHT, Math.round(Math.min(score, MAX_SCORE) * TARGET_WIDTH)];
  const label = title.replaceAll('`', '').replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${LABEL_WIDTH - 8}" y="${y}" text-anchor="end">${label}</text>
<rect x="${LABEL_WIDTH}" y="${y - 12}" width="${width}" height="15" fill="${verdict === 'met' ? '#2f7d5b' : '#c2571a'}"/>
<text x="${LABEL_WIDTH + Math.max(width, TARGET_WIDTH) + 6}" y="${y}">${ratio}×${verdict === 'met' ? '' : ', missed'}</text>`;
}

export function chartOf(page) {
  const [table] = /^\|.*(\n\|.*)*/m.exec(page);
  const bars = [...table.matchAll(ROW_WITH_TARGET)].map(renderBar);
  const [width, height, targetX] = [
    LABEL_WIDTH + MAX_SCORE * TARGET_WIDTH + 60,
    (bars.length + 2) * ROW_HEIGHT,
    LABEL_WIDTH + TARGET_WIDTH,
  ];
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12">
<title>Each benchmark against its target. A longer bar is better.</title>
<rect width="${width}" height="${height}" fill="#fff"/>
${bars.join('\n')}
<path d="M${targetX} ${ROW_HEIGHT}V${height - 6}" stroke="#000"/>
<text x="${targetX}" y="${ROW_HEIGHT - 6}" text-anchor="middle">target; longer is better</text>
</svg>
`;
}
