import type { JSX } from 'preact';
import { formatSize } from '../../config/quantities';
import type { TransferView } from '../shapes';
import { useAction, useApi } from './api';
import { Badge, Card, Empty, Failure, UrlLink } from './parts';

export function Transfers(): JSX.Element {
  const { data, reload } = useApi<{ transfers: TransferView[] }>('/api/transfers', 500);
  const [act, error] = useAction(reload);
  return (
    <Card title="Transfers">
      <Failure error={error} />
      {data?.transfers.length === 0 && <Empty>Nothing is being downloaded into the cache.</Empty>}
      {data?.transfers.map(({ id, url, bytes, length, readers, paused }) => (
        <div class="transfer" key={id}>
          <div>
            <UrlLink url={url} />
            <progress aria-label="Downloaded" {...(length !== null && { max: length, value: bytes })} />
            <small>
              {formatSize(bytes)}
              {length !== null && ` of ${formatSize(length)}`}, {readers} {readers === 1 ? 'reader' : 'readers'}{' '}
              {paused && <Badge label="paused" />}
            </small>
          </div>
          <div class="tools">
            <button onClick={() => act('POST', '/api/transfers', { id, action: paused ? 'resume' : 'pause' })}>
              {paused ? 'Resume' : 'Pause'}
            </button>
            <button class="danger" onClick={() => act('POST', '/api/transfers', { id, action: 'cancel' })}>
              Cancel
            </button>
          </div>
        </div>
      ))}
    </Card>
  );
}
