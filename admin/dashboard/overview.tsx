import type { JSX } from 'preact';
import { formatSize } from '../../config/quantities';
import type { HistoryView, StatsView, TotalsView } from '../shapes';
import { useApi } from './api';
import { Chart } from './chart';
import { Bar, Card, count, percent, Table, UrlLink } from './parts';
import { Setup } from './setup';

const ROWS = 8;
const BINARY_STEPS = Array.from({ length: 44 }, (_, power) => 2 ** power);

type Sample = HistoryView['samples'][number];

export function Overview({ stats }: { stats: StatsView }): JSX.Element {
  const { store } = stats;
  const totals = useApi<TotalsView>('/api/totals', 3000).data;
  return (
    <>
      {store.entries === 0 && stats.listen && (
        <Setup title="The cache is empty. Point something at it." listen={stats.listen} />
      )}
      <div class="figures">
        <Figure
          label="Hit ratio"
          value={percent(stats.hitRatio)}
          note={`${count(stats.hits)} hits, ${count(stats.misses)} misses`}
        />
        <Figure
          label="Bytes saved"
          value={formatSize(stats.bytesSaved)}
          note={`of ${formatSize(stats.bytesServed)} served`}
        />
        <Figure label="Requests" value={count(stats.requests)} note={`${count(stats.originRequests)} to origins`} />
        <Figure
          label="Stored"
          value={formatSize(store.bytes)}
          note={`${count(store.entries)} entries, up to ${formatSize(store.maxSize)}`}
        />
      </div>
      <Charts />
      <div class="columns">
        <Costs costs={totals?.costs ?? []} />
        <Hosts hosts={totals?.hosts ?? []} />
      </div>
    </>
  );
}

function Figure({ label, value, note }: { label: string; value: string; note: string }): JSX.Element {
  return (
    <section class="card figure" aria-label={label}>
      <h2>{label}</h2>
      <strong>{value}</strong>
      <span>{note}</span>
    </section>
  );
}

function Charts(): JSX.Element {
  const samples = useApi<HistoryView>('/api/history', 2000).data?.samples ?? [];
  const times = samples.slice(1).map(({ time }) => time / 1000);
  const rate = (of: (sample: Sample) => number): number[] =>
    samples
      .slice(1)
      .map((sample, index) =>
        Math.max(0, (1000 * (of(sample) - of(samples[index]!))) / (sample.time - samples[index]!.time || 1)),
      );
  const [hits, misses] = [rate((sample) => sample.hits), rate((sample) => sample.misses)];
  const ratios = hits.map((value, index) => (value + misses[index]! > 0 ? value / (value + misses[index]!) : null));
  return (
    <div class="charts">
      <Card title="Requests per second">
        <Chart
          label="Hits and misses per second"
          times={times}
          top={1}
          format={(value) => count(Number(value.toFixed(1)))}
          series={[
            { label: 'Hits', tone: 'good', values: hits },
            { label: 'Misses', tone: 'info', values: misses },
          ]}
        />
      </Card>
      <Card title="Hit ratio over time">
        <Chart
          label="Hit ratio over time"
          times={times}
          top={1}
          format={(value) => `${Math.round(100 * value)}%`}
          series={[{ label: 'Hit ratio', tone: 'good', values: ratios }]}
        />
      </Card>
      <Card title="Bytes per second">
        <Chart
          label="Bytes saved and fetched per second"
          times={times}
          top={1024}
          steps={BINARY_STEPS}
          format={(value) => formatSize(Math.round(value))}
          series={[
            { label: 'Saved', tone: 'good', values: rate((sample) => sample.bytesSaved) },
            { label: 'Fetched', tone: 'info', values: rate((sample) => sample.bytesServed - sample.bytesSaved) },
          ]}
        />
      </Card>
    </div>
  );
}

function Costs({ costs }: Pick<TotalsView, 'costs'>): JSX.Element {
  return (
    <Card title="What costs you most">
      <Table
        empty="Traffic that could not be cached shows up here, with the reason."
        rows={costs.slice(0, ROWS)}
        keyOf={({ host, reason }) => `${reason} ${host}`}
        columns={[
          [
            'Largest example, and why',
            ({ example, why }) => (
              <>
                <UrlLink url={example} />
                <small>{why}</small>
              </>
            ),
            'fill',
          ],
          ['Requests', ({ requests }) => count(requests), 'number wide'],
          ['Bytes', ({ bytes }) => formatSize(bytes), 'number'],
        ]}
      />
    </Card>
  );
}

function Hosts({ hosts }: Pick<TotalsView, 'hosts'>): JSX.Element {
  return (
    <Card title="Hosts">
      <Table
        empty="No traffic yet."
        rows={hosts.slice(0, ROWS)}
        keyOf={({ host }) => host}
        columns={[
          ['Host', ({ host }) => <span class="url">{host}</span>, 'fill'],
          [
            'Saved',
            ({ bytes, bytesSaved }) => (
              <Bar
                spans={bytesSaved ? [[0, bytesSaved / bytes]] : []}
                label={`${percent(bytes && bytesSaved / bytes)} of bytes saved`}
              />
            ),
          ],
          ['Bytes', ({ bytes }) => formatSize(bytes), 'number'],
        ]}
      />
    </Card>
  );
}
