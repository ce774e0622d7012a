import { tunnelThrough } from '../support/client';
import { scene } from '../support/scene';

test('the admin port cannot be reached through the proxy, by any spelling or by a tunnel', async () => {
  const network = { resolve: async () => ['127.0.0.1'], connect: jest.fn() };
  const { client, proxy } = await scene({}, { network });
  const { port } = new URL(proxy.instance.adminUrl);
  for (const host of [
    '127.0.0.1',
    'localhost',
    'rebound.test',
    '2130706433',
    '0x7f.1',
    '0.0.0.0',
    '[::ffff:127.0.0.1]',
  ]) {
    for (const method of ['GET', 'DELETE'])
      expect((await client.send(method, `http://${host}:${port}/api/entries?all=true`)).status).toBe(403);
    expect((await tunnelThrough(proxy.url, `${host}:${port}`)).status).toBe(403);
  }
  expect(network.connect).not.toHaveBeenCalled();
});

test("one proxy's admin port cannot be reached through another proxy either", async () => {
  const [one, two] = [await scene(), await scene()];
  expect((await two.client.get(`${one.proxy.instance.adminUrl}/api/stats`)).status).toBe(403);
});

test.each([
  [{ host: 'rebound.test' }, 403],
  [{ host: '127.0.0.1.rebound.test' }, 403],
  [{ origin: 'http://site.test' }, 403],
  [{ origin: 'null' }, 403],
  [{ origin: 'http://127.0.0.1:1' }, 403],
  [{ 'sec-fetch-site': 'cross-site' }, 403],
  [{ host: 'localhost:1', origin: 'http://localhost:1' }, 200],
])('an admin request with %j gets %i', async (headers, status) => {
  const { admin } = await scene();
  expect((await admin.call('GET', '/api/stats', { headers })).status).toBe(status);
});

test('off loopback the admin listener does not start without a token', async () => {
  await expect(scene({ admin: { listen: '0.0.0.0:0' } })).rejects.toThrow('admin.token must be set');
});
