import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as turn } from 'node:timers/promises';
import { createProxy } from '../../index';
import { afterTest, temporaryDirectory } from '../support/cleanup';
import { clientOf } from '../support/client';
import { libraryScene } from '../support/library';
import { content, MiB, startOrigin } from '../support/origin';
import { ngcache, serve, writeConfig } from '../support/process';
import { FRESH } from '../support/scene';

async function filtered(filters, config) {
  const origin = await startOrigin();
  const proxy = await createProxy({ listen: 0, cache: { dir: temporaryDirectory() }, filters, ...config });
  afterTest(() => proxy.close());
  origin.handles(({ url }, response) => response.writeHead(url === '/missing' ? 404 : 200, FRESH).end(url));
  return {
    origin,
    proxy,
    client: clientOf(
      () => proxy.url,
      () => origin.url,
    ),
  };
}

test('a before filter changes, answers or refuses a request, but cannot lead past the access rules', async () => {
  const { origin, client } = await filtered(
    [
      {
        url: '*/old',
        before: (request) => ((request.url = request.url.replace('old', 'new')), request.headers.set('X-Added', '1')),
      },
      { url: '*/local', before: async ({ client: { address } }) => Response.json({ address }) },
      { url: ['*/a', '*/b'], before: () => new Response('no', { status: 403 }) },
      { url: '*/away', before: (request) => void (request.url = 'http://denied.test/') },
    ],
    { access: { deny: ['denied.test'] } },
  );
  expect(await client.get('/old', { 'X-Kept': '1' })).toHaveBody('/new');
  expect([origin.lastRequest.headers['x-added'], origin.lastRequest.rawHeaders]).toEqual([
    '1',
    expect.arrayContaining(['X-Kept']),
  ]);
  expect(await client.get('/local')).toMatchObject({
    text: '{"address":"127.0.0.1"}',
    headers: { via: '1.1 ngcache' },
  });
  expect([(await client.get('/b')).text, (await client.get('/away')).status, origin.requests.length]).toEqual([
    'no',
    403,
    1,
  ]);
});

test('an after filter sees hits too, by status, and changes nothing in the store', async () => {
  const { origin, client, proxy } = await filtered([{ status: 404, after: () => new Response('instead') }]);
  const remove = proxy.use({
    after: async ({ headers, decision }) => (
      await turn(),
      headers.append('X-Seen', decision.result),
      headers.set('content-length', '1')
    ),
  });
  expect(await client.get('/missing')).toMatchObject({ status: 200, text: 'instead' });
  origin.serves(content(3 * MiB));
  for (const result of ['miss', 'hit']) {
    const response = await client.get('/');
    expect(response).toHaveBody(content(3 * MiB));
    expect(response.headers['x-seen']).toBe(result);
  }
  remove();
  expect((await client.get('/')).headers['x-seen']).toBeUndefined();
});

test.each(['before', 'after'])(
  'a %s filter that throws fails that request alone, and does not tell the client why',
  async (step) => {
    const { client } = await filtered([{ url: '*/bad', [step]: () => Promise.reject(new Error('hunter2')) }]);
    expect(await client.get('/bad')).toMatchObject({ status: 500, text: 'ngcache: A filter failed.\n' });
    expect(await client.get('/good')).toHaveBody('/good');
  },
);

test("filters run by order, then as registered, with a request's own last", async () => {
  const ran = [];
  const noting = (name, order) => ({
    order,
    before: () => void ran.push(name),
    after: () => void ran.push(name.toUpperCase()),
  });
  const { client, text } = await libraryScene({ filters: [noting('b'), noting('e', 1)] });
  client.use(noting('c'));
  await text('/', { filters: [noting('d'), noting('a', -1)] });
  await text('/');
  expect(ran.join('')).toBe('abcdeABCDEbceBCE');
  await expect(text('/', { filters: [{ before: () => Promise.reject(new Error('why')) }] })).rejects.toMatchObject({
    cause: { cause: { message: 'why' } },
  });
});

test('plugins register filters, and a broken one is named', async () => {
  const directory = temporaryDirectory();
  writeFileSync(
    join(directory, 'a.mjs'),
    "export default ({ use }) => void use({ after: ({ headers }) => headers.append('x-by', 'a') });",
  );
  writeFileSync(
    join(directory, 'b.cjs'),
    "module.exports = ({ use }) => void use({ after: ({ headers }) => headers.append('x-by', 'b') });",
  );
  writeFileSync(join(directory, 'c.mjs'), 'export default ({ use }) => use({});');
  const { client } = await serve(await startOrigin(), { plugins: ['./a.mjs', 'b.cjs'] }, { directory });
  expect((await client.get('/')).headers['x-by']).toBe('a, b');
  writeConfig(directory, { plugins: ['c.mjs'] });
  expect(await ngcache([], { cwd: directory })).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/plugins: .*c.mjs: A filter is an object/),
  });
});
