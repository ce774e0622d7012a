import type { JSX } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { formatDuration, formatSize } from '../../config/quantities';
import type { EntryPage, EntrySummary } from '../shapes';
import { pathWith, useApi } from './api';
import { typeOf } from './entry-type';
import { Badge, Card, count, Failure, Table, UrlLink } from './parts';

const TYPING_PAUSE = 200;

/** `version` rises when an entry was changed elsewhere on the page. */
export function Entries({ version }: { version: number }): JSX.Element {
  const [typed, setTyped] = useState('');
  const [view, setView] = useState({ q: '', sort: 'recent', cursors: [] as string[] });
  const { q, sort, cursors } = view;
  const { data, error, reload } = useApi<EntryPage>(
    pathWith('/api/entries', { q, sort, limit: '50', cursor: cursors.at(-1) }),
  );
  useEffect(() => {
    const timer = setTimeout(
      () => setView((old) => (old.q === typed.trim() ? old : { ...old, q: typed.trim(), cursors: [] })),
      TYPING_PAUSE,
    );
    return () => clearTimeout(timer);
  }, [typed]);
  useEffect(() => (version > 0 ? reload() : undefined), [version]);

  const tools = (
    <div class="tools">
      <input
        type="search"
        id="search"
        placeholder="Search URLs  ( / )"
        aria-label="Search URLs"
        value={typed}
        onInput={(event) => setTyped(event.currentTarget.value)}
      />
      <select
        aria-label="Sort"
        value={sort}
        onChange={(event) => setView({ q, sort: event.currentTarget.value, cursors: [] })}
      >
        <option value="recent">Newest</option>
        <option value="size">Largest</option>
        <option value="hits">Most hits</option>
        <option value="url">By URL</option>
      </select>
      <button onClick={reload}>Refresh</button>
    </div>
  );
  return (
    <Card title="Entries" aside={tools}>
      <Failure error={error} />
      <Table
        rows={data?.entries ?? []}
        empty={emptyText(data, q)}
        keyOf={({ url }) => url}
        columns={[
          ['URL', ({ url }) => <UrlLink url={url} />, 'fill'],
          [
            'Type',
            (entry) => (
              <span class="type" title={entry.contentType ?? undefined}>
                {typeOf(entry)}
              </span>
            ),
            'wide muted',
          ],
          ['State', State],
          ['Fresh for', ({ fresh, ttl }) => (fresh ? formatDuration(ttl) : ''), 'number wide'],
          ['Hits', ({ hits }) => count(hits), 'number wide'],
          ['Size', ({ size }) => formatSize(size), 'number'],
        ]}
      />
      {data?.entries.some(({ fresh }) => !fresh) && (
        <small>
          Stale entries are kept for revalidation and for offline use. Package indexes, image tags and git refs are
          normally stale.
        </small>
      )}
      {(cursors.length > 0 || data?.next) && (
        <footer class="tools">
          <button disabled={cursors.length === 0} onClick={() => setView({ ...view, cursors: cursors.slice(0, -1) })}>
            Previous
          </button>
          <button disabled={!data?.next} onClick={() => setView({ ...view, cursors: [...cursors, data!.next!] })}>
            Next
          </button>
        </footer>
      )}
    </Card>
  );
}

function State({ fresh, complete, pinned }: EntrySummary): JSX.Element {
  return (
    <>
      <Badge label={!complete ? 'partial' : fresh ? 'fresh' : 'stale'} /> {pinned && <Badge label="pinned" />}
    </>
  );
}

function emptyText(page: EntryPage | undefined, search: string): string | JSX.Element {
  if (!page) return 'Loading…';
  if (page.next) return 'No match so far. Next searches further.';
  if (!/^https?:\/\/./.test(search)) return search ? 'No entry matches.' : 'Nothing is stored yet.';
  return (
    <>
      No entry matches. Find out why: <UrlLink url={search} />
    </>
  );
}
