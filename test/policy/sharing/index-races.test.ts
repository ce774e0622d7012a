import { Body } from '../../../cache/store/bodies/body';
import { eventually, gate } from '../../support/eventually';
import { file } from '../../support/origin';
import { scene } from '../../support/scene';

const INDEX = '/debian/dists/stable/InRelease';
const PKG = '/debian/pool/main/a/app/app_1.0_amd64.deb';

/** The index is answered at once, and the package when the returned gate is opened. */
function slowPackage(origin, options) {
  const late = gate();
  const [index, deb] = ['index', 'package'].map((text) => file(origin, Buffer.from(text), options));
  origin.handles(async (request, response) => {
    if (request.url === INDEX) return index(request, response);
    await late.opened;
    return deb(request, response);
  });
  return late;
}

test.each([
  ['a HEAD', {}],
  ['a 304', { 'cache-control': 'no-cache' }],
])('a login that %s confirms while the index changes has the package offline', async (_, fields) => {
  const { origin, client, proxy, admin } = await scene({ presets: ['apt'] });
  origin.serves(Buffer.from('package'));
  await client.get(PKG, { authorization: 'ann' });
  const late = slowPackage(origin);
  const bob = client.get(PKG, { authorization: 'bob', ...fields });
  await eventually(() => expect(origin.requests).toHaveLength(2));
  await client.get(INDEX);
  await admin.stats();
  late.open();
  expect(await bob).toHaveBody('package');
  await proxy.restart({ cache: { offline: true } });
  expect(await client.get(PKG, { authorization: 'bob' })).toHaveBody('package');
});

test('a crowd for a package without a validator stays together when the index changes', async () => {
  const { origin, client, proxy, admin } = await scene({ presets: ['apt'] });
  const { locks } = proxy.instance.engine.cache;
  const late = slowPackage(origin, { etag: null });
  const crowd = Promise.all(Array.from({ length: 8 }, () => client.get(PKG)));
  await eventually(() => expect(locks.byKey.get(origin.url + PKG)[0].waiters.size).toBe(7));
  await client.get(INDEX);
  await admin.stats();
  late.open();
  for (const answer of await crowd) expect(answer).toHaveBody('package');
  expect(origin.requests.filter(({ url }) => url === PKG).length).toBeLessThanOrEqual(2);
});

test('a package stays a hit while its large, unchanged index is written again', async () => {
  const { origin, client, admin, clock } = await scene({ presets: ['apt'] });
  const [index, deb] = [Buffer.alloc(300_000), Buffer.from('package')];
  origin.handles((request, response) =>
    file(origin, request.url === INDEX ? index : deb, { etag: null })(request, response),
  );
  await client.get(INDEX);
  await admin.stats();
  clock.advance(1);
  await client.get(PKG);
  const [slow, flush] = [gate(), Body.prototype.flush];
  const flushing = jest.spyOn(Body.prototype, 'flush').mockImplementation(function () {
    return slow.opened.then(() => flush.call(this));
  });
  await client.get(INDEX);
  const answer = await client.get(PKG);
  flushing.mockRestore();
  slow.open();
  expect(answer.cacheStatus).toContain('hit');
});
