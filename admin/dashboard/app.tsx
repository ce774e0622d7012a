import { type JSX, render } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { StatsView } from '../shapes';
import { useAction, useApi } from './api';
import { Detail } from './detail';
import { Entries } from './entries';
import { Overview } from './overview';
import { Empty, Failure } from './parts';
import { MirrorSetup, Setup } from './setup';
import { Traffic } from './traffic';
import { Transfers } from './transfers';

const PAGES = {
  '#/': 'Overview',
  '#/traffic': 'Traffic',
  '#/entries': 'Entries',
  '#/transfers': 'Transfers',
  '#/setup': 'Set-up',
};

function useLocation(): { page: string; url: string | null } {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener('hashchange', () => setHash(location.hash)), []);
  const [page = '', query] = hash.split(/\?(.*)/s);
  return { page: page in PAGES ? page : '#/', url: new URLSearchParams(query).get('url') };
}

function searchOnSlash(event: KeyboardEvent): void {
  if (event.key !== '/' || event.target instanceof HTMLInputElement || document.querySelector('dialog')) return;
  event.preventDefault();
  const focus = (): unknown => document.getElementById('search')?.focus({ preventScroll: true });
  if (location.hash === '#/entries') return void focus();
  addEventListener('hashchange', () => setTimeout(focus), { once: true });
  location.hash = '#/entries';
}

function App(): JSX.Element {
  const { page, url } = useLocation();
  const { data: stats, error, reload } = useApi<StatsView>('/api/stats', 2000);
  const [act, actionError] = useAction(reload);
  const [version, setVersion] = useState(0);
  return (
    <>
      <header class="top">
        <h1>
          <img src="/icon.svg" alt="" width="26" height="26" /> ngcache
        </h1>
        <nav aria-label="Pages">
          {Object.entries(PAGES).map(([hash, title]) => (
            <a href={hash} aria-current={hash === page ? 'page' : undefined}>
              {title}
            </a>
          ))}
        </nav>
        <label class="switch">
          <input
            type="checkbox"
            role="switch"
            checked={stats?.offline ?? false}
            disabled={!stats}
            onChange={() => act('PUT', '/api/offline', { offline: !stats!.offline })}
          />
          Offline
        </label>
      </header>
      <main>
        <Failure error={error ?? actionError} />
        {stats?.store.failure && (
          <Failure error={new Error(`The store is failing, so requests go to their origins: ${stats.store.failure}`)} />
        )}
        {stats?.bucket?.failure && <p class="notice">The bucket is failing: {stats.bucket.failure}</p>}
        {stats?.fleet?.failure && (
          <p class="notice">Redis is failing, so this node shares nothing: {stats.fleet.failure}</p>
        )}
        {stats?.offline && (
          <p class="notice">Offline: what is stored is served however stale it is, and everything else gets a 504.</p>
        )}
        {page === '#/' && (stats ? <Overview stats={stats} /> : !error && <Empty>Loading…</Empty>)}
        {page === '#/traffic' && <Traffic />}
        {page === '#/entries' && <Entries version={version} />}
        {page === '#/transfers' && <Transfers />}
        {page === '#/setup' && stats?.listen && <Setup title="As a proxy" listen={stats.listen} />}
        {page === '#/setup' && <MirrorSetup />}
      </main>
      {url && (
        <Detail
          key={url}
          url={url}
          onChange={() => setVersion((old) => old + 1)}
          onClose={() => (location.hash = page)}
        />
      )}
    </>
  );
}

addEventListener('keydown', searchOnSlash);
render(<App />, document.getElementById('app')!);
