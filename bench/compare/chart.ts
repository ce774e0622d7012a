import { rate, times } from '../harness/units';
import type { Figures } from '../load/trial';
import type { Contest } from './contest';

const COLUMNS = 2;
const PANEL = { width: 440, height: 122 };
const BAR = { left: 92, longest: 250, height: 14, pitch: 19 };
const TOP = 58;
const MARGIN = 20;

// It brings its own background: a page's theme need not be the one that the media query reports.
const STYLE = `
  svg { --paper: #fff; --ink: #1f2328; --faint: #59636e; --ours: #0969da; --peer: #afb8c1; --loss: #bc4c00 }
  @media (prefers-color-scheme: dark) {
    svg { --paper: #0d1117; --ink: #f0f6fc; --faint: #9198a1; --ours: #4493f8; --peer: #59636e; --loss: #f0883e }
  }
  text { font: 12px system-ui, sans-serif; fill: var(--ink, #1f2328) }
  line { stroke: var(--ink, #1f2328) }
  .paper { fill: var(--paper, #fff) }
  .ours { fill: var(--ours, #0969da) }
  .peer { fill: var(--peer, #afb8c1) }
  .faint { fill: var(--faint, #59636e) }
  .loss { fill: var(--loss, #bc4c00) }
  .title { font-weight: 600 }`;

/** A panel of bars for each row, on a scale of its own that starts at zero. */
export function chartOf(contests: readonly Contest[], caption: string): string {
  const width = 2 * MARGIN + COLUMNS * PANEL.width;
  const height = TOP + Math.ceil(contests.length / COLUMNS) * PANEL.height;
  const heading = 'Requests per second on one core: median and range, longer is better';
  const panels = contests.map((contest, index) => {
    const [x, y] = [MARGIN + (index % COLUMNS) * PANEL.width, TOP + Math.floor(index / COLUMNS) * PANEL.height];
    return `<g transform="translate(${x} ${y})">\n${panelOf(contest)}\n</g>`;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" role="img">`,
    `<title>${heading}</title>`,
    `<style>${STYLE}</style>`,
    `<rect class="paper" width="${width}" height="${height}" rx="6"/>`,
    text(MARGIN, 24, 'title', heading),
    text(MARGIN, 42, 'faint', caption),
    ...panels,
    '</svg>\n',
  ].join('\n');
}

function panelOf({ title, proxies, onHttp1 }: Contest): string {
  const entries = Object.entries(proxies);
  const scale = BAR.longest / Math.max(1, ...entries.map(([, figures]) => figures.requestsPerSecond.max));
  const bars = entries.map(([name, figures], index) =>
    barOf(onHttp1.includes(name) ? `${name}, HTTP/1.1` : name, figures, 24 + index * BAR.pitch, scale),
  );
  const [ours = 0, ...peers] = entries.map(([, figures]) => figures.requestsPerSecond.median);
  const ratio = ours / Math.max(...peers);
  const lead = `<text x="${PANEL.width - 24}" y="16" text-anchor="end" class="${ratio < 1 ? 'loss' : 'ours'}">${times(ratio)} best peer</text>`;
  return [text(0, 16, 'title', title), ...(peers.length > 0 ? [lead] : []), ...bars].join('\n');
}

function barOf(name: string, { requestsPerSecond, problems }: Figures, y: number, scale: number): string {
  const { median, min, max } = requestsPerSecond;
  const x = (value: number): number => Math.round(BAR.left + value * scale);
  const middle = y + BAR.height / 2;
  const kind = name === 'ngcache' ? 'ours' : 'peer';
  return [
    text(0, middle + 4, 'faint', name),
    `<rect class="${kind}" x="${BAR.left}" y="${y}" width="${x(median) - BAR.left}" height="${BAR.height}"/>`,
    `<line x1="${x(min)}" x2="${x(max)}" y1="${middle}" y2="${middle}"/>`,
    problems.length > 0
      ? text(x(max) + 6, middle + 4, 'loss', `${rate(median)} invalid`)
      : text(x(max) + 6, middle + 4, '', rate(median)),
  ].join('');
}

function text(x: number, y: number, style: string, content: string): string {
  return `<text x="${x}" y="${y}" class="${style}">${content.replace(/&/g, '&amp;').replace(/</g, '&lt;')}</text>`;
}
