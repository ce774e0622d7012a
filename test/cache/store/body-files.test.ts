import fc from 'fast-check';
import { cpSync, readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { BodyFile } from '../../../cache/store/bodies/body-file';
import { directorySize, temporaryDirectory } from '../../support/cleanup';
import { eventually } from '../../support/eventually';
import { content, KiB, MiB } from '../../support/origin';
import { scene } from '../../support/scene';

const BLOCK = 256 * KiB;
const ID = '000000001-0123456789ab-1';
const BODY = content(8 * BLOCK);

const runOf = (start, end) => ({ start, end, chunks: [BODY.subarray(start, end)] });
const blockRun = (block) => runOf(block * BLOCK, (block + 1) * BLOCK);
const dataSize = (directory) =>
  readdirSync(directory)
    .filter((name) => !name.endsWith('.sums'))
    .reduce((sum, name) => sum + statSync(join(directory, name)).size, 0);

/** The ranges that the files hold, every byte of which has to be right. */
async function checkedRanges(directory) {
  const file = await BodyFile.open(directory, ID, 'read');
  for (const { start, end } of file.listed.ranges) {
    for (let segment, offset = start; offset < end; offset = segment.end) {
      segment = file.segmentAt(offset);
      const body = Buffer.alloc(segment.end - segment.start);
      expect(await segment.file.read(segment, body)).toBe(true);
      expect({ body }).toHaveBody(BODY.subarray(segment.start, segment.end));
    }
  }
  await file.close();
  return file.listed.ranges;
}

test('in any order, and from several writers at once, the files are as long as what they hold', async () => {
  const halves = Array.from({ length: 16 }, (_, half) => runOf((half * BLOCK) / 2, ((half + 1) * BLOCK) / 2));
  const orders = fc.shuffledSubarray(halves, { minLength: 1 });
  await fc.assert(
    fc.asyncProperty(orders, fc.integer({ min: 1, max: 4 }), async (runs, writers) => {
      const directory = temporaryDirectory();
      const write = async (_, writer) => {
        const file = await BodyFile.open(directory, ID, 'create');
        for (const run of runs.filter((_, index) => index % writers === writer)) await file.write([run]);
        await file.close();
      };
      await Promise.all(Array.from({ length: writers }, write));
      const held = (await checkedRanges(directory)).reduce((sum, { start, end }) => sum + end - start, 0);
      expect([held, dataSize(directory)]).toEqual([(runs.length * BLOCK) / 2, (runs.length * BLOCK) / 2]);
    }),
    { numRuns: 20 },
  );
});

test('what another writer has packed is not packed again', async () => {
  const directory = temporaryDirectory();
  const files = [await BodyFile.open(directory, ID, 'create'), await BodyFile.open(directory, ID, 'extend')];
  for (const file of files) await file.write([blockRun(5)]).finally(() => file.close());
  expect(dataSize(directory)).toBe(BLOCK);
});

test('files that were cut anywhere, by a crash or a copy, hold right bytes or none', async () => {
  const whole = temporaryDirectory();
  const file = await BodyFile.open(whole, ID, 'create');
  for (const block of [0, 6, 1, 4, 2, 7]) await file.write([blockRun(block)]);
  await file.close();
  const names = readdirSync(whole);
  const shares = fc.array(fc.integer({ min: 0, max: 100 }), { minLength: 4, maxLength: 4 });
  await fc.assert(
    fc.asyncProperty(shares, async (kept) => {
      const directory = temporaryDirectory();
      const lengths = names.map((name, index) => Math.floor((statSync(join(whole, name)).size * kept[index]) / 100));
      cpSync(whole, directory, { recursive: true });
      names.forEach((name, index) => truncateSync(join(directory, name), lengths[index]));
      const count = (name, unit) => Math.floor(lengths[names.indexOf(ID + name)] / unit);
      const blocks =
        Math.min(count('', BLOCK), count('.sums', 16)) + Math.min(count('.packed', BLOCK), count('.packed.sums', 22));
      const held = async () => (await checkedRanges(directory)).reduce((sum, { start, end }) => sum + end - start, 0);
      expect(await held()).toBe(blocks * BLOCK);

      const extended = await BodyFile.open(directory, ID, 'extend');
      await extended.write([blockRun(5)]);
      await extended.close();
      expect(await held()).toBe((blocks + 1) * BLOCK);
    }),
    { numRuns: 25 },
  );
});

test('300 bytes from the end of a large file take 300 bytes, and the rest can follow', async () => {
  const { origin, client, proxy, admin } = await scene({ cache: { memorySize: 0 } });
  const body = content(30 * MiB);
  origin.serves(body);
  expect(await client.get('/', { range: 'bytes=-300' })).toHaveBody(body.subarray(-300));
  await proxy.restart();
  expect(directorySize(join(proxy.cacheDirectory, 'bodies'))).toBe(300 + 22);
  expect(await client.get('/')).toHaveBody(body);
  await proxy.restart();
  expect(await client.get('/')).toHaveBody(body);
  expect([origin.bytesSent, dataSize(join(proxy.cacheDirectory, 'bodies'))]).toEqual([30 * MiB, 30 * MiB]);
  await admin.purge({ all: true });
  expect(readdirSync(join(proxy.cacheDirectory, 'bodies'))).toEqual([]);
});

describe('a sparse body from version 0.1.0', () => {
  const body = content(4 * MiB);
  const [START, END] = [3 * MiB, 3 * MiB + 1000];
  const range = { range: `bytes=${START}-${END - 1}` };

  /** Lays the one stored range out as that version did. */
  async function makeSparse(bodies, fillsHoles) {
    const [id] = readdirSync(bodies).sort();
    const record = readFileSync(join(bodies, `${id}.packed.sums`)).subarray(0, 16);
    record.writeUInt16BE(crc32(record.subarray(0, 14)) & 0xffff, 14);
    await BodyFile.remove(bodies, id);
    writeFileSync(join(bodies, `${id}.sums`), record);
    const file = await open(join(bodies, id), 'w');
    if (fillsHoles) await file.write(Buffer.alloc(START));
    await file.write(body, START, END - START, START);
    await file.close();
  }

  test.each([false, true])('is repacked, and can be completed (its holes filled by a copy: %s)', async (fillsHoles) => {
    const { origin, client, proxy } = await scene();
    const bodies = join(proxy.cacheDirectory, 'bodies');
    origin.serves(body);
    await client.get('/', range);
    await proxy.restart({}, () => makeSparse(bodies, fillsHoles));
    await eventually(() => expect(directorySize(bodies)).toBe(1000 + 22));
    expect(await client.get('/', range)).toHaveBody(body.subarray(START, END));
    expect(await client.get('/')).toHaveBody(body);
    expect(origin.bytesSent).toBe(body.length);
  });
});
