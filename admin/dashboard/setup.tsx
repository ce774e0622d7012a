import type { JSX } from 'preact';
import { hostAndPort } from '../../http/target';
import type { StatsView } from '../shapes';
import { Card } from './parts';

export function Setup({ listen }: { listen: NonNullable<StatsView['listen']> }): JSX.Element {
  const isEverywhere = listen.host === '0.0.0.0' || listen.host === '::';
  const proxy = `http://${hostAndPort(isEverywhere ? location.hostname.replace(/[[\]]/g, '') : listen.host, listen.port)}`;
  return (
    <Card title="The cache is empty. Point something at it.">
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
            This needs neither:
          </p>
          <pre>ngcache run -- npm ci</pre>
        </div>
      </div>
    </Card>
  );
}
