import { READY_MADE_MIRRORS } from '../../../config/ready-made-mirrors';
import { MIRROR_CLIENTS } from '../../../protocols/mirrors/clients';
import { temporaryDirectory } from '../../support/cleanup';
import { ngcache, succeeds, writeConfig } from '../../support/process';
import { scene } from '../../support/scene';

// The tool matrix gives these texts to the real clients.

test('the API has a configuration for every client, at the URL that was asked for', async () => {
  const { proxy, admin } = await scene({
    mirrors: {
      ...Object.fromEntries(Object.keys(READY_MADE_MIRRORS).map((name) => [name, true])),
      tools: { origin: 'https://downloads.example' },
    },
  });
  const textsAt = async (query) =>
    Object.fromEntries((await admin.get('/api/mirrors', query)).clients.map(({ client, text }) => [client, text]));
  const plain = await textsAt();
  expect(Object.keys(plain)).toEqual(MIRROR_CLIENTS.map(({ id }) => id));
  const { host } = new URL(proxy.url);
  expect(JSON.parse(plain.docker)).toEqual({ 'registry-mirrors': [proxy.url], 'insecure-registries': [host] });
  for (const text of Object.values(await textsAt({ url: 'https://cache.example/' }))) {
    expect(text).toContain('cache.example');
    expect(text).not.toMatch(/insecure|unsafe|trusted-host|127\.0\.0\.1/i);
  }
  for (const query of [{ url: "http://a'b" }, { url: 'http://a/b' }, { url: 'cache.example' }])
    expect((await admin.call('GET', '/api/mirrors', query)).status).toBe(400);
});

test('the command needs no running proxy, and says what to do where it cannot choose', async () => {
  const cwd = temporaryDirectory();
  writeConfig(cwd, { listen: 3128, mirrors: { corp: { kind: 'npm', origin: 'https://npm.example' } } });
  const mirrors = (...args) => ngcache(['mirrors', '--mirrors', 'npm', ...args], { cwd });
  const [all, one, unsure] = await Promise.all([
    succeeds(mirrors()),
    succeeds(mirrors('corp', '--client', 'npm')),
    mirrors('--client', 'npm'),
  ]);
  expect(all).toMatch(
    /^npm +npm +http:\/\/127.0.0.1:3128\/npm\/ +https:\/\/registry.npmjs.org$[^]*# Yarn 2 and later/m,
  );
  expect(one).toBe('registry=http://127.0.0.1:3128/corp/\n');
  expect(unsure).toMatchObject({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining('Name one of the mirrors for npm: npm, corp'),
  });
});
