import { printable } from '../proxy/activity/printable';

export interface JsonOption {
  readonly json?: boolean;
}

export function print(...lines: string[]): void {
  process.stdout.write(lines.map((line) => `${printable(line)}\n`).join(''));
}

export function warn(line: string): void {
  process.stderr.write(`ngcache: ${printable(line)}\n`);
}

/** One line of JSON for scripts, or lines for people. */
export function report<Value>(options: JsonOption, value: Value, lines: (value: Value) => string[]): void {
  print(...(options.json ? [JSON.stringify(value)] : lines(value)));
}

/** Aligns columns; those listed in `right` to the right. */
export function table(rows: readonly (readonly (string | number)[])[], right: readonly number[] = []): string[] {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))));
  const widths = cells.reduce<number[]>(
    (most, row) => row.map((cell, column) => Math.max(most[column] ?? 0, cell.length)),
    [],
  );
  const pad = (cell: string, column: number): string =>
    right.includes(column) ? cell.padStart(widths[column]!) : cell.padEnd(widths[column]!);
  return cells.map((row) => row.map(pad).join('  ').trimEnd());
}

export function counted(count: number, one: string, many: string = `${one}s`): string {
  return `${count} ${count === 1 ? one : many}`;
}

/** Lines on a terminal's standard error that are redrawn in place. Elsewhere it shows nothing. */
export class Progress {
  private shown = 0;
  private drawnAt = -Infinity;

  show(lines: () => readonly string[]): void {
    if (!process.stderr.isTTY || performance.now() - this.drawnAt < 100) return;
    this.clear();
    const drawn = lines().map((line) => `${printable(line).slice(0, (process.stderr.columns || 80) - 1)}\n`);
    process.stderr.write(drawn.join(''));
    this.shown = drawn.length;
    this.drawnAt = performance.now();
  }

  clear(): void {
    if (this.shown > 0) process.stderr.write(`\x1b[${this.shown}F\x1b[J`);
    this.shown = 0;
    this.drawnAt = -Infinity;
  }
}

export function bar(done: number, total: number | undefined): string {
  const filled = total ? Math.round((20 * Math.min(done, total)) / total) : 0;
  return `[${(total ? '#' : '').repeat(filled).padEnd(20, total ? '-' : '?')}]`;
}

/** What to add when a prefix matched nothing. */
export function prefixHint(prefix: unknown): string {
  const lacksScheme = typeof prefix === 'string' && !/^https?:/.test(prefix);
  return lacksScheme ? '; a prefix starts with http:// or https://, and --host takes a host' : '';
}
