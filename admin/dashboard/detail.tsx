import type { JSX } from 'preact';
import { useEffect, useRef } from 'preact/hooks';
import { printable } from '../../proxy/activity/printable';
import { redactUrl } from '../../policy/sharing/redaction';
import { formatDuration, formatSize } from '../../config/quantities';
import type { EntryView, Explanation, Step, VariantView } from '../shapes';
import { pathWith, useAction, useApi } from './api';
import { Badge, Bar, Failure } from './parts';

interface DetailProps {
  readonly url: string;
  onChange(): void;
  onClose(): void;
}

/** Everything about one URL, stored or not. */
export function Detail({ url, onChange, onClose }: DetailProps): JSX.Element {
  const dialog = useRef<HTMLDialogElement>(null);
  const stored = useApi<EntryView>(pathWith('/api/entry', { url }));
  const explanation = useApi<Explanation>(pathWith('/api/explain', { url }));
  const [act, error] = useAction(() => [stored.reload, explanation.reload, onChange].forEach((refresh) => refresh()));
  const entry = stored.error ? undefined : stored.data;
  useEffect(() => dialog.current!.showModal(), []);

  return (
    <dialog
      ref={dialog}
      aria-label="Entry"
      onClose={onClose}
      onClick={(event) => event.target === dialog.current && dialog.current!.close()}
    >
      <article>
        <header>
          <h2>{printable(redactUrl(url))}</h2>
          <button onClick={() => dialog.current!.close()}>Close</button>
        </header>
        <Failure error={error ?? explanation.error} />
        {entry && (
          <div class="tools">
            <button onClick={() => act('PATCH', pathWith('/api/entry', { url }), { pinned: !entry.pinned })}>
              {entry.pinned ? 'Unpin' : 'Pin'}
            </button>
            <button onClick={() => act('DELETE', pathWith('/api/entries', { url, soft: 'true' }))}>Mark stale</button>
            <button class="danger" onClick={() => act('DELETE', pathWith('/api/entries', { url }))}>
              Purge
            </button>
            {entry.tags.map((tag) => (
              <span class="badge">#{tag}</span>
            ))}
          </div>
        )}
        {entry?.note && <p>{entry.note}</p>}
        {explanation.data && <Why {...explanation.data} />}
        {entry?.variants.map((variant, index) => (
          <Variant
            {...variant}
            title={entry.variants.length > 1 ? `Variant ${index + 1}` : 'Stored response'}
            download={pathWith('/api/body', { url, variant: String(index) })}
          />
        ))}
      </article>
    </dialog>
  );
}

function Why({ last, now, suggestion }: Explanation): JSX.Element {
  return (
    <>
      {last && (
        <Verdict
          title={`Last time: ${new Date(last.time).toLocaleString()}, ${last.method}, ${last.status || 'no answer'}`}
          {...last}
        />
      )}
      <Verdict title="Now" {...now} />
      {suggestion && (
        <section>
          <h3>To cache it</h3>
          <p>{suggestion.note}</p>
          <pre>{JSON.stringify(suggestion.config)}</pre>
        </section>
      )}
    </>
  );
}

function Verdict({ title, summary, steps }: { title: string; summary: string; steps: Step[] }): JSX.Element {
  return (
    <section>
      <h3>{title}</h3>
      <strong>{summary}</strong>
      <ul>
        {steps.map(({ text, rfc, field }) => (
          <li>
            {printable(text)} {rfc && <span class="muted">{rfc}</span>} {field && <code>{printable(field)}</code>}
          </li>
        ))}
      </ul>
    </section>
  );
}

function Variant(variant: VariantView & { title: string; download: string }): JSX.Element {
  const { title, download, status, statusText, fields, vary, freshness, length, ranges, complete, withCredentials } =
    variant;
  const held = ranges.reduce((sum, [first, last]) => sum + last + 1 - first, 0);
  const extent = `${formatSize(held)} of ${length === null ? 'an unknown length' : formatSize(length)} held`;
  return (
    <section>
      <h3>{title}</h3>
      <p>
        <Badge label={freshness.fresh ? 'fresh' : 'stale'} /> {formatDuration(freshness.age)} old, with a lifetime of{' '}
        {formatDuration(freshness.lifetime)}
        {vary.length > 0 &&
          `. Only for ${vary.map(([name, value]) => `${name}: ${printable(value ?? '(absent)')}`).join('; ')}`}
      </p>
      <Bar
        spans={ranges.map(([first, last]) => [first / (length ?? held), (last + 1) / (length ?? held)])}
        label={extent}
      />
      <p class="muted">
        {extent} {complete && !withCredentials && <a href={download}>Download</a>}
      </p>
      <pre>{[`${status} ${statusText}`, ...fields.map((pair) => pair.join(': '))].map(printable).join('\n')}</pre>
    </section>
  );
}
