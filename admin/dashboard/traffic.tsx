import type { JSX } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { formatSize } from '../../config/quantities';
import { NOT_STORED, REASONS } from '../../policy/explanations';
import type { TrafficEvent } from '../../proxy/activity/event';
import { printable } from '../../proxy/activity/printable';
import { Badge, Card, Table, UrlLink } from './parts';

const ROWS = 200;
const REDRAW_EVERY = 200;

type Row = TrafficEvent & { readonly id: number; readonly time: string };

let rowsSeen = 0;

export function Traffic(): JSX.Element {
  const [rows, setRows] = useState<Row[]>([]);
  const [isPaused, setPaused] = useState(false);
  const [isListening, setListening] = useState(false);
  useEffect(() => {
    if (isPaused) return;
    let arrived: Row[] = [];
    const source = new EventSource(`${location.origin}/api/events`);
    source.onopen = () => setListening(true);
    source.onerror = () => setListening(false);
    source.onmessage = ({ data }: MessageEvent<string>) => {
      arrived.push({
        ...(JSON.parse(data) as TrafficEvent),
        id: rowsSeen++,
        time: new Date().toTimeString().slice(0, 8),
      });
      if (arrived.length > ROWS) arrived.shift();
    };
    const timer = setInterval(() => {
      const newest = arrived.reverse();
      arrived = [];
      if (newest.length > 0) setRows((older) => [...newest, ...older].slice(0, ROWS));
    }, REDRAW_EVERY);
    return () => {
      source.close();
      clearInterval(timer);
    };
  }, [isPaused]);

  return (
    <Card
      title="Live traffic"
      aside={<button onClick={() => setPaused(!isPaused)}>{isPaused ? 'Resume' : 'Pause'}</button>}
    >
      <Table
        empty={isListening ? 'Listening. Requests appear here as they finish.' : 'Connecting…'}
        rows={rows}
        keyOf={({ id }) => id}
        columns={[
          ['Time', ({ time }) => time, 'wide muted'],
          ['Result', ({ result }) => <Badge label={result} />],
          ['Request', ({ method, status }) => `${method} ${status || '–'}`, 'wide'],
          ['URL', Target, 'fill'],
          ['Reason', Reason, 'wide muted'],
          ['Size', ({ bytes }) => formatSize(bytes), 'number'],
          ['Took', ({ ms }) => `${ms} ms`, 'number wide'],
        ]}
      />
    </Card>
  );
}

function Target({ url, method, result, error }: Row): JSX.Element {
  const target = method === 'CONNECT' ? `https://${url}/` : url;
  // There is nothing to explain about an unreadable request, or one that never got to the cache.
  const hasDetail = result !== 'local' && URL.canParse(target);
  return (
    <>
      {hasDetail ? <UrlLink url={target} /> : <span class="url muted">{printable(target)}</span>}
      {error && <small>{printable(error)}</small>}
    </>
  );
}

function Reason({ notStored, reason }: Row): JSX.Element {
  return <abbr title={(notStored ? NOT_STORED[notStored] : REASONS[reason]).text}>{notStored ?? reason}</abbr>;
}
