import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryDirectory } from '../support/cleanup';
import { eventually, gate } from '../support/eventually';
import { startOrigin } from '../support/origin';
import { serve, writeConfig } from '../support/process';

const PACKAGE = '/debian/pool/main/h/hello/hello_2.10-3_amd64.deb';
const CONFIG = { workers: 2, plugins: ['./brake.mjs'] };

async function deny(proxy) {
  writeConfig(proxy.directory, { ...CONFIG, rules: [{ match: {}, deny: true }] });
  proxy.child.kill('SIGHUP');
  await eventually(() => expect(proxy.stdout).toContain('The configuration was reloaded'));
}

const goOffline = (proxy) => proxy.admin.call('PUT', '/api/offline', { body: { offline: true } });

test.each([
  ['a reload', 403, deny],
  ['the offline switch', 504, goOffline],
])('%s reaches a worker that is starting', async (_, status, change) => {
  const [origin, brake, directory] = [await startOrigin(), await startOrigin(), temporaryDirectory()];
  origin.replies(200);
  // A process loads its plugins after it has been given the settings, and before it serves.
  writeFileSync(
    join(directory, 'brake.mjs'),
    `import { get } from 'node:http';
     export default () => new Promise((done) => get('${brake.url}', { agent: false }, (answer) => done(answer.resume())));`,
  );
  const proxy = await serve(origin, CONFIG, { directory });
  const workers = async () => (await proxy.admin.stats()).processes.slice(1);
  const [victim] = await workers();
  const starting = gate();
  brake.handles((_, response) => {
    brake.replies(200);
    starting.open(response);
  });
  process.kill(victim, 'SIGKILL');
  const held = await starting.opened;
  await change(proxy);
  held.end();
  await eventually(async () => expect((await workers()).filter((id) => id !== victim)).toHaveLength(2));
  let asked = 0;
  await eventually(async () => {
    for (let count = 0; count < 4; count++) expect((await proxy.client.get(`/${asked++}`)).status).toBe(status);
  });
});

test('a package that is published again heals with its index in every worker', async () => {
  const origin = await startOrigin();
  const { client, admin } = await serve(origin, { workers: 2, presets: ['apt'] });
  // Several rounds, because a worker's own poll may come in time by chance.
  for (const text of ['first', 'second', 'third', 'fourth', 'fifth']) {
    origin.serves(Buffer.from(text), { etag: `"${text}"` });
    expect(await client.get('/debian/dists/stable/InRelease')).toHaveBody(text);
    // Connections go to the workers in turn.
    for (let count = 0; count < 2; count++) expect(await client.get(PACKAGE)).toHaveBody(text);
    await admin.stats();
    // Each worker takes it into memory.
    for (let count = 0; count < 4; count++) await client.get(PACKAGE);
  }
});
