import { closeSync, openSync, statSync, writeSync } from 'node:fs';
import { eventually, gate } from '../support/eventually';
import { content, MiB } from '../support/origin';
import { scene } from '../support/scene';

test('a slow reader of a purged download gets past a damaged block', async () => {
  const { origin, client, proxy, admin } = await scene({ cache: { memorySize: '1MiB' } });
  const body = content(40 * MiB);
  const rest = gate();
  origin.serves(body, { pace: (sent, { headers }) => !headers.range && sent >= 24 * MiB && rest.opened });
  const reader = await client.open('/');
  await eventually(() => expect(statSync(proxy.bodyFiles()[0]).size).toBe(24 * MiB));
  // Further on than the sockets can have taken.
  const descriptor = openSync(proxy.bodyFiles()[0], 'r+');
  writeSync(descriptor, content(100, 'other'), 0, 100, 20 * MiB);
  closeSync(descriptor);
  // From here on the body takes no more, so what arrives waits in the reader's queue until that is full.
  const [download] = proxy.instance.engine.cache.downloads.all();
  await admin.purge({ all: true });
  rest.open();
  await eventually(() => expect(download.readersAreBehind).toBe(true));
  await reader.receive(body.length);
  expect(await reader.finish()).toHaveBody(body);
});
