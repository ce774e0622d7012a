import { eventually, gate } from '../../support/eventually';
import { content, file, KiB, MiB } from '../../support/origin';
import { basic, digestOf, mirrorClient, startRegistry } from '../../support/registry';
import { scene } from '../../support/scene';

const PKG = '/debian/pool/main/a/app/app_1.0_amd64.deb';
const HOUR = 3_600_000;

/** Waits until every download has ended and the store has written what came of it. */
async function stored({ instance }) {
  await eventually(() => expect(instance.engine.cache.downloads.all()).toHaveLength(0));
  await instance.engine.cache.settle();
}

describe('a partial copy that one user validates and completes', () => {
  const body = content(MiB);

  test('does not become fresh for everyone under a rule', async () => {
    const { origin, client, clock, proxy } = await scene({ rules: [{ match: {}, ttl: '2h' }] });
    origin.serves(body);
    await client.get('/', { range: 'bytes=0-999' });
    await stored(proxy);
    clock.advance(3 * HOUR);
    const rest = gate();
    const serve = file(origin, body, { pace: (sent) => sent > 0 && rest.opened });
    origin.handles((request, response) =>
      request.headers.authorization ? serve(request, response) : response.writeHead(401).end(),
    );
    const bob = await client.open('/', { authorization: 'bob' });
    const anonymous = await client.open('/');
    rest.open();
    expect(await bob.finish()).toHaveBody(body);
    expect((await anonymous.finish()).status).toBe(401);
  });

  test('goes to nobody else once the origin has called it private', async () => {
    const { origin, client, clock, proxy } = await scene();
    const ann = { cookie: 'ann' };
    origin.serves(body);
    await client.get('/', { ...ann, range: 'bytes=0-999' });
    await stored(proxy);
    clock.advance(2 * HOUR);
    const rest = gate();
    const serve = file(origin, body, { fields: { 'cache-control': 'private, max-age=600', 'x-user': 'ann' } });
    origin.handles(async (request, response) => {
      if (!request.headers.cookie) return response.writeHead(401).end();
      if (!request.headers['if-none-match']) await rest.opened;
      return serve(request, response);
    });
    const whole = client.get('/', ann);
    await eventually(() => expect(origin.requests).toHaveLength(3));
    const other = await client.get('/', { range: 'bytes=0-9' });
    rest.open();
    expect(await whole).toHaveBody(body);
    expect([other.status, other.headers['x-user']]).toEqual([401, undefined]);
  });
});

describe('a slow confirmation', () => {
  test('does not give a layer back to a login that the registry has refused meanwhile', async () => {
    const layer = content(300 * KiB);
    const [ann, bob] = ['ann:right', 'bob:right'].map(basic);
    const origin = await startRegistry({ auth: 'basic' });
    origin.push('team/app', 'v1', layer);
    origin.readers['team/app'] = ['ann', 'bob'];
    const { client, proxy } = await scene({ mirrors: { hub: { kind: 'oci', origin: origin.url } } }, { origin });
    const { get } = mirrorClient(client, () => proxy.url);
    const pull = async (login) => (await get(`/v2/hub/team/app/blobs/${digestOf(layer)}`, login)).status;
    expect(await pull(ann)).toBe(200);
    await stored(proxy);

    const [asked, late] = [gate(), gate()];
    origin.interferes = (request, response) => {
      if (request.headers.authorization !== bob.authorization) return false;
      origin.interferes = () => false;
      asked.open();
      return late.opened.then(() => origin.server.emit('request', request, response));
    };
    const slow = pull(bob);
    await asked.opened;
    origin.readers['team/app'] = ['bob'];
    expect(await pull(ann)).toBe(401);
    late.open();
    expect(await slow).toBe(200);
    await stored(proxy);
    await proxy.reload({ cache: { offline: true } });
    expect([await pull(ann), await pull(bob)]).toEqual([504, 200]);
  });

  test('does not forget another that was under way', async () => {
    const { origin, client, proxy } = await scene({ presets: ['apt'] });
    const statusFor = async (authorization) => (await client.get(PKG, { authorization })).status;
    const serve = file(origin, Buffer.from('package'));
    origin.handles(serve);
    await statusFor('ann');
    const late = gate();
    origin.handles((request, response) => late.opened.then(() => serve(request, response)));
    const both = Promise.all(['bob', 'cy'].map(statusFor));
    await eventually(() => expect(origin.requests).toHaveLength(3));
    late.open();
    expect(await both).toEqual([200, 200]);
    await proxy.restart({ cache: { offline: true } });
    expect(await Promise.all(['bob', 'cy'].map(statusFor))).toEqual([200, 200]);
  });
});

test.each(['head', 'body', '304'])(
  'a package heals with an index that changes before its %s has come',
  async (part) => {
    const { origin, client, clock, admin } = await scene({ presets: ['apt'] });
    const publish = async (text) => {
      origin.serves(Buffer.from(text), { etag: `"${text}"` });
      await client.get('/debian/dists/stable/InRelease');
      await admin.stats();
      clock.advance(1);
    };
    await publish('old');
    if (part === '304') await client.get(PKG);
    const [asked, late] = [gate(), gate()];
    const serve = file(origin, Buffer.from('old'), {
      etag: '"old"',
      piece: 1,
      pace: (sent) => sent > 0 && late.opened,
    });
    origin.handles(async (request, response) => {
      asked.open();
      if (part !== 'body') await late.opened;
      return serve(request, response);
    });
    const slow = client.open(PKG, part === '304' ? { 'cache-control': 'no-cache' } : {});
    await (part === 'body' ? slow : asked.opened);
    clock.advance(1);
    await publish('new');
    late.open();
    expect(await (await slow).finish()).toHaveBody('old');
    expect(await client.get(PKG)).toHaveBody('new');
  },
);

test.each([
  ['another body', 'other'],
  ['the same body', 'same'],
])('a response that is gone by the time it is stored is removed, beside a URL with %s', async (_, seed) => {
  const { origin, client, proxy } = await scene();
  origin.serves(content(512 * KiB, seed));
  await client.get('/first');
  await stored(proxy);
  const [rest, late] = [gate(), gate()];
  origin.serves(content(512 * KiB, 'same'), { pace: (sent) => sent > 0 && rest.opened });
  const reader = await client.open('/second');
  origin.handles((_, response) =>
    late.opened.then(() => response.writeHead(404, { 'cache-control': 'no-store' }).end()),
  );
  const validating = client.get('/second', { 'cache-control': 'no-cache' });
  await eventually(() => expect(origin.requests).toHaveLength(3));
  rest.open();
  await reader.finish();
  await stored(proxy);
  late.open();
  expect([(await validating).status, (await client.get('/second')).status]).toEqual([404, 404]);
});
