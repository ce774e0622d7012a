import fc from 'fast-check';
import { setImmediate as turn } from 'node:timers/promises';
import { eventually } from '../../support/eventually';
import { content, file, KiB, MiB, startOrigin } from '../../support/origin';
import { serve } from '../../support/process';
import { bodyFilesIn } from '../../support/scene';

test('a large download goes on from about where kill -9 stopped it', async () => {
  const origin = await startOrigin();
  const body = content(16 * MiB);
  origin.serves(body, { pace: (sent, { headers }) => !headers.range && sent >= 10 * MiB && new Promise(() => {}) });
  const first = await serve(origin);
  await (await first.client.open('/')).receive(10 * MiB);
  await eventually(async () =>
    expect((await first.admin.get('/api/entry', { url: `${origin.url}/` })).variants[0].ranges[0][1]).toBeGreaterThan(
      9 * MiB,
    ),
  );
  await first.stop('SIGKILL');
  const second = await serve(origin, {}, { directory: first.directory });
  expect(await second.client.get('/')).toHaveBody(body);
  expect(origin.bytesSent).toBeLessThan(17 * MiB);
});

test('after kill -9 at random moments the cache opens, serves right bytes and removes orphans', async () => {
  const origin = await startOrigin();
  const lengths = [10, 5 * KiB, 200 * KiB, 300 * KiB, MiB, 3 * MiB];
  const bodyOf = (number) => content(lengths[number % lengths.length], number);
  const config = { cache: { maxSize: '24MiB', memorySize: '2MiB' }, log: { access: false } };
  let proxy = await serve(origin, config);
  let numbers = 0;
  let hits = 0;
  let killAt = Infinity;
  const pace = () => (origin.bytesSent >= killAt && proxy.child.kill('SIGKILL'), turn());
  origin.handles((request, response) =>
    file(origin, bodyOf(Number(request.url.slice(1))), { pace })(request, response),
  );

  for (const moment of fc.sample(fc.integer({ min: 100 * KiB, max: 30 * MiB }), 6)) {
    const from = numbers;
    killAt = origin.bytesSent + moment;
    const load = async () => {
      for (;;) await proxy.client.get(`/${numbers++}`);
    };
    await Promise.allSettled([load(), load(), load(), load()]);
    await proxy.exited;
    killAt = Infinity;
    proxy = await serve(origin, config, { directory: proxy.directory });
    for (let number = numbers - 1; number >= from; number--) {
      const response = await proxy.client.get(`/${number}`);
      expect(response).toHaveBody(bodyOf(number));
      hits += Number(response.cacheStatus.includes('hit'));
    }
    expect(proxy.logs().filter(({ level }) => level >= 40)).toEqual([]);
  }
  expect(hits).toBeGreaterThan(0);
  await proxy.admin.purge({ all: true });
  await eventually(() => expect(bodyFilesIn(proxy.cacheDirectory)).toEqual([]));
}, 90_000);
