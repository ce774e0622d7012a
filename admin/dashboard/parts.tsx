import type { ComponentChildren, JSX } from 'preact';
import { printable } from '../../proxy/activity/printable';
import { redactUrl } from '../../policy/sharing/redaction';

type Parent = { children?: ComponentChildren };

export function Card({ title, aside, children }: Parent & { title: string; aside?: ComponentChildren }): JSX.Element {
  return (
    <section class="card">
      <header>
        <h2>{title}</h2>
        {aside}
      </header>
      {children}
    </section>
  );
}

export function Empty({ children }: Parent): JSX.Element {
  return <p class="empty">{children}</p>;
}

export function Failure({ error }: { error?: Error }): JSX.Element | null {
  return error ? (
    <p class="failure" role="alert">
      {error.message}
    </p>
  ) : null;
}

const TONES: Record<string, string> = {
  hit: 'good',
  fresh: 'good',
  revalidated: 'good',
  stale: 'warn',
  partial: 'warn',
  paused: 'warn',
  miss: 'info',
  pinned: 'info',
  error: 'bad',
};

export function Badge({ label }: { label: string }): JSX.Element {
  return <span class={`badge ${TONES[label] ?? ''}`}>{label}</span>;
}

/** Shown whole, a digest would push a file's name out of its column. */
const DIGEST = /\b([\da-f]{12})[\da-f]{28,}\b/g;

/** Opens the detail view of a URL. It never leads to the URL itself. */
export function UrlLink({ url }: { url: string }): JSX.Element {
  const page = location.hash.split('?')[0] || '#/';
  const shown = printable(redactUrl(url));
  return (
    <a class="url" href={`${page}?${new URLSearchParams({ url })}`} title={shown}>
      {shown.replace(DIGEST, '$1…')}
    </a>
  );
}

/** A column is right-aligned with `number`, and left out on narrow screens with `wide`. */
type Column<Row> = readonly [title: string, cell: (row: Row) => ComponentChildren, classes?: string];

interface TableProps<Row> {
  readonly columns: readonly Column<Row>[];
  readonly rows: readonly Row[];
  readonly empty: ComponentChildren;
  keyOf(row: Row): string | number;
}

export function Table<Row>({ columns, rows, empty, keyOf }: TableProps<Row>): JSX.Element {
  if (rows.length === 0) return <Empty>{empty}</Empty>;
  return (
    <table>
      <thead>
        <tr>
          {columns.map(([title, , classes]) => (
            <th scope="col" class={classes}>
              {title}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={keyOf(row)}>
            {columns.map(([, cell, classes]) => (
              <td class={classes}>{cell(row)}</td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

/** A bar on which stretches, given as shares of the whole, are filled. */
export function Bar({
  spans,
  label,
}: {
  spans: readonly (readonly [from: number, to: number])[];
  label: string;
}): JSX.Element {
  return (
    <div class="bar" role="img" aria-label={label} title={label}>
      {spans.map(([from, to]) => (
        <span style={{ left: `${100 * from}%`, width: `${100 * (to - from)}%` }} />
      ))}
    </div>
  );
}

export const count = (value: number): string => value.toLocaleString('en');
export const percent = (share: number): string => `${(100 * share).toFixed(share === 0 || share === 1 ? 0 : 1)}%`;
