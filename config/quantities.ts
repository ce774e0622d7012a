const SIZE_POWERS = ['k', 'm', 'g', 't'];
const MILLISECONDS: [RegExp, number][] = [
  [/^(?:ms|msecs?|milliseconds?)$/i, 1],
  [/^(?:s|secs?|seconds?)$/i, 1000],
  // A capital M could mean months.
  [/^m$/, 60_000],
  [/^(?:mins?|minutes?)$/i, 60_000],
  [/^(?:h|hrs?|hours?)$/i, 3_600_000],
  [/^(?:d|days?)$/i, 86_400_000],
  [/^(?:w|weeks?)$/i, 604_800_000],
  [/^(?:y|years?)$/i, 31_536_000_000],
];

/** Bytes. `GB` counts in thousands; `GiB` and a bare `G` count in 1024s. */
export function parseSize(value: string | number): number {
  const text = String(value).trim();
  const [, amount, prefix, rest] = /^(\d+(?:\.\d+)?)\s*([kmgt]?)(i?b?|bytes?)$/i.exec(text) ?? [];
  if (amount === undefined || (!prefix && (/^i/i.test(rest!) || amount.includes('.')))) {
    throw new SyntaxError(`"${text}" is not a size; write it like "512MiB" or "2.5 GB"${commaHint(text)}`);
  }
  const base = /^b/i.test(rest!) ? 1000 : 1024;
  return exact(Number(amount) * base ** (SIZE_POWERS.indexOf(prefix!.toLowerCase()) + 1), text);
}

/** Milliseconds, from `90s`, `1.5 h` or `1h 30m`. */
export function parseDuration(value: string | number): number {
  const text = String(value).trim();
  if (text === '0') return 0;
  if (/^[\d.]+$/.test(text)) throw new SyntaxError(`${text} has no unit; write it like "${text}s" or "${text}ms"`);
  const parts = /^(?:\d+(?:\.\d+)?\s*[a-z]+\s*)+$/i.test(text) ? [...text.matchAll(/([\d.]+)\s*([a-z]+)/gi)] : [];
  const amounts = parts.map(
    ([, amount, unit]) => Number(amount) * (MILLISECONDS.find(([name]) => name.test(unit!))?.[1] ?? NaN),
  );
  if (amounts.length === 0 || amounts.some(Number.isNaN)) {
    throw new SyntaxError(`"${text}" is not a duration; write it like "90s", "15min" or "7d"${commaHint(text)}`);
  }
  return exact(
    amounts.reduce((sum, amount) => sum + amount),
    text,
  );
}

export function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0 ? `${bytes} B` : `${Number((bytes / 1024 ** power).toFixed(1))} ${'KMGT'[power - 1]}iB`;
}

/** The two largest units of a number of seconds, such as `1h 5min`. */
export function formatDuration(seconds: number): string {
  const parts = [
    `${Math.floor(seconds / 86_400)}d`,
    `${Math.floor(seconds / 3600) % 24}h`,
    `${Math.floor(seconds / 60) % 60}min`,
    `${Math.floor(seconds) % 60}s`,
  ];
  const first = parts.findIndex((part) => !part.startsWith('0'));
  return first < 0
    ? '0s'
    : parts
        .slice(first, first + 2)
        .filter((part) => !part.startsWith('0'))
        .join(' ');
}

function commaHint(text: string): string {
  return /\d,\d/.test(text) ? ', without a comma, which could mean decimals or thousands' : '';
}

function exact(amount: number, text: string): number {
  if (!Number.isSafeInteger(Math.round(amount))) throw new SyntaxError(`"${text}" is too large`);
  return Math.round(amount);
}
