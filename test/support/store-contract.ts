import { eventually, gate } from './eventually';
import { content, KiB, MiB } from './origin';
import { FRESH } from './scene';

/**
 * What every store has to do. `arrange` gives two scenes with one origin and one clock: what `writer` fetches,
 * `reader` can get only through the store under test. `detail` is what that adds to Cache-Status.
 */
export function storeContract(arrange, detail = '') {
  async function contract() {
    const { writer, reader } = await arrange();
    const store = async (path, headers) => {
      await writer.client.get(path, headers);
      await writer.admin.stats();
    };
    return { ...writer, writer, reader, store };
  }

  test('bodies of every size come back byte for byte, with their fields and their age', async () => {
    const { origin, reader, store, clock } = await contract();
    for (const [index, length] of [0, 10, 256 * KiB, 256 * KiB + 1, 3 * MiB, 700 * KiB].entries()) {
      origin.serves(content(length), { chunked: index === 5, fields: { 'x-odd': 'caf\xe9' } });
      await store(`/${length}`);
      clock.advance(5000);
      const response = await reader.client.get(`/${length}`);
      expect(response).toHaveBody(content(length));
      expect(response).toMatchObject({
        cacheStatus: `ngcache; hit; ttl=3595${detail}`,
        headers: { age: '5', 'x-odd': 'caf\xe9' },
      });
    }
    expect(await reader.client.get(`/${3 * MiB}`, { range: 'bytes=-5' })).toHaveBody(content(3 * MiB).subarray(-5));
    expect(origin.requests).toHaveLength(6);
  });

  test('variants stay apart, and so do users', async () => {
    const { origin, reader, store } = await contract();
    origin.handles(({ headers }, response) =>
      response.writeHead(200, { ...FRESH, vary: 'cookie', 'set-cookie': 'a=1' }).end(headers.cookie),
    );
    for (const cookie of ['ann', 'bob']) await store('/', { cookie });
    for (const cookie of ['ann', 'bob']) {
      const { text, headers } = await reader.client.with({ localAddress: '127.0.0.2' }).get('/', { cookie });
      expect([text, headers['set-cookie']]).toEqual([cookie, undefined]);
    }
    expect(origin.requests).toHaveLength(2);
  });

  test('a validation and a new version both carry over', async () => {
    const { origin, reader, store, clock } = await contract();
    for (const [text, etag] of [
      ['one', '"1"'],
      ['one', '"1"'],
      ['two', '"2"'],
    ]) {
      origin.serves(Buffer.from(text), { etag });
      await store('/');
      await eventually(async () =>
        expect(await reader.client.get('/', { 'cache-control': 'only-if-cached' })).toHaveBody(text),
      );
      clock.advance(4_000_000);
    }
    expect(origin.requests).toHaveLength(3);
  });

  test('purges and invalidations carry over, and take only what they name', async () => {
    const { origin, writer, reader, store } = await contract();
    const paths = ['/url', '/prefix/a', '/put', '/soft', '/stays'];
    origin.replies(FRESH, 'old');
    for (const path of paths) await store(path).then(() => reader.client.get(path));
    origin.replies(FRESH, 'new');
    await writer.admin.purge({ url: `${origin.url}/url` });
    await writer.admin.purge({ prefix: `${origin.url}/prefix` });
    await writer.admin.purge({ url: `${origin.url}/soft`, soft: true });
    await writer.client.send('PUT', '/put');
    for (const path of paths)
      await eventually(async () => expect(await reader.client.get(path)).toHaveBody(path === '/stays' ? 'old' : 'new'));
  });

  test.each([1000, 2 * MiB])('a slow fill of %i bytes does not bring back what was purged', async (length) => {
    const { origin, writer, reader } = await contract();
    const rest = gate();
    origin.serves(content(length), { piece: length / 2, pace: (sent) => sent > 0 && rest.opened });
    const slow = await writer.client.open('/');
    await slow.receive(length / 2);
    await reader.admin.purge({ prefix: origin.url });
    rest.open();
    await slow.finish();
    await writer.admin.stats();
    origin.replies(FRESH, 'new');
    expect(await reader.client.get('/')).toHaveBody('new');
  });

  test('a body that was cut is not there to be had', async () => {
    const { origin, writer, reader } = await contract();
    origin.serves(content(MiB), { etag: null, pace: (sent) => sent >= 600 * KiB && 'break' });
    await expect(writer.client.get('/')).rejects.toThrow('cut');
    await writer.admin.stats();
    origin.serves(content(MiB, 'new'), { etag: null });
    expect(await reader.client.get('/')).toHaveBody(content(MiB, 'new'));
  });
}
