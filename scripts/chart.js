// Draws the first table of docs/performance.md: for each row with a target, how far it is from that.
const [ROW, LABELS, UNIT, LONGEST] = [22, 560, 130, 2];
const ROW_WITH_TARGET = /^\| (.+?) \| .+? \| ([\d.]+)× \| at (least|most) ([\d.]+)×: \W*(met|missed)/gim;

function bar([, what, ratio, bound, target, verdict], at) {
  const share = bound === 'least' ? ratio / target : target / ratio;
  const [y, width] = [(at + 2) * ROW, Math.round(Math.min(share, LONGEST) * UNIT)];
  const label = what.replaceAll('`', '').replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${LABELS - 8}" y="${y}" text-anchor="end">${label}</text>
<rect x="${LABELS}" y="${y - 12}" width="${width}" height="15" fill="${verdict === 'met' ? '#2f7d5b' : '#c2571a'}"/>
<text x="${LABELS + Math.max(width, UNIT) + 6}" y="${y}">${ratio}×${verdict === 'met' ? '' : ', missed'}</text>`;
}

export function chartOf(page) {
  const [table] = /^\|.*(\n\|.*)*/m.exec(page);
  const bars = [...table.matchAll(ROW_WITH_TARGET)].map(bar);
  const [width, height, line] = [LABELS + LONGEST * UNIT + 60, (bars.length + 2) * ROW, LABELS + UNIT];
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12">
<title>Each benchmark against its target. A longer bar is better.</title>
<rect width="${width}" height="${height}" fill="#fff"/>
${bars.join('\n')}
<path d="M${line} ${ROW}V${height - 6}" stroke="#000"/>
<text x="${line}" y="${ROW - 6}" text-anchor="middle">target; longer is better</text>
</svg>
`;
}
