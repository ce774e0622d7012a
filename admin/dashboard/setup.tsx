import type { JSX } from 'preact';
import { hostAndPort } from '../../http/target';
import type { MirrorsView, StatsView } from '../shapes';
import { pathWith, useApi } from './api';
import { Card, Failure, Table } from './parts';

export function Setup({ title, listen }: { title: string; listen: NonNullable<StatsView['listen']> }): JSX.Element {
  const isEverywhere = listen.host === '0.0.0.0' || listen.host === '::';
  const proxy = `http://${hostAndPort(isEverywhere ? ownHost() : listen.host, listen.port)}`;
  return (
    <Card title={title}>
      <div class="setup">
        <div>
          <h3>A browser</h3>
          <p>In its network settings, give this automatic proxy configuration URL:</p>
          <pre>{location.origin}/proxy.pac</pre>
        </div>
        <div>
          <h3>A terminal</h3>
          <p>Run this twice. The second answer comes from the cache.</p>
          <pre>curl -i -x {proxy} http://example.com/</pre>
        </div>
        <div>
          <h3>HTTPS and builds</h3>
          <p>
            HTTPS is cached for hosts in <code>https.intercept</code> once clients trust <a href="/ca.pem">the CA</a>.
            Or wrap a command, whose traffic does not show here:
          </p>
          <pre>ngcache run -- npm ci</pre>
        </div>
      </div>
    </Card>
  );
}

export function MirrorSetup(): JSX.Element {
  const { data, error } = useApi<MirrorsView>(pathWith('/api/mirrors', { host: ownHost() }), 5000);
  return (
    <>
      <Failure error={error} />
      {data && (
        <Card title="As a mirror">
          <Table
            empty="No mirrors are set. Start ngcache with --mirrors npm,pypi,oci to serve clients that use no proxy."
            rows={data.mirrors}
            keyOf={({ name }) => name}
            columns={[
              ['Name', ({ name }) => name],
              ['Kind', ({ kind }) => kind, 'wide muted'],
              ['URL', ({ url }) => <span class="url">{url}</span>, 'fill'],
              ['Origin', ({ origin }) => origin, 'wide muted'],
            ]}
          />
        </Card>
      )}
      {data && data.clients.length > 0 && <ClientSettings clients={data.clients} />}
    </>
  );
}

/** One section for each tool, because containerd alone has a file for each registry. */
function ClientSettings({ clients }: Pick<MirrorsView, 'clients'>): JSX.Element {
  const titles = [...new Set(clients.map(({ title }) => title))];
  return (
    <Card title="Client settings">
      {titles.map((title, index) => (
        <details key={title} open={index === 0}>
          <summary>{title}</summary>
          {clients
            .filter((client) => client.title === title)
            .map(({ place, text }) => (
              <>
                <small>In {place}:</small>
                <pre>{text}</pre>
              </>
            ))}
        </details>
      ))}
    </Card>
  );
}

/** A proxy on every interface is where the browser found the admin port. */
function ownHost(): string {
  return location.hostname.replace(/[[\]]/g, '');
}
