import { Download } from '../../../cache/downloads/download';
import { Body, newBodyId } from '../../../cache/store/bodies/body';
import { BLOCK_SIZE } from '../../../cache/store/bodies/segment-file';
import { WriteBehind } from '../../../cache/store/bodies/write-behind';
import { temporaryDirectory } from '../../support/cleanup';
import { content, MiB } from '../../support/origin';

const BLOCK = content(BLOCK_SIZE);

/** Bodies that wait for room until `grant` is called. */
function waitingBodies(count, writeBehind) {
  const directory = temporaryDirectory();
  let grant;
  const granted = new Promise((resolve) => (grant = resolve));
  const reserve = () => ({ bytes: 0, grow: () => granted, cancel: () => grant(false), async release() {} });
  return { grant, bodies: Array.from({ length: count }, () => new Body(newBodyId(), directory, reserve, writeBehind)) };
}

/** Returns how much the body takes before its download has to wait. */
function fill(body) {
  while (!body.isBacklogged) body.write(BLOCK, body.held.size);
  return body.held.size;
}

test.each([
  ['written', true],
  ['refused room', false],
])('bodies share the memory that waits for the disk, and give it back once %s', async (_, isGranted) => {
  const writeBehind = new WriteBehind();
  const crowd = waitingBodies(20, writeBehind);
  const sizes = crowd.bodies.map(fill);
  expect([sizes[0], sizes[1], sizes[19]]).toEqual([4 * MiB, 2 * MiB, MiB / 2].map((size) => size + BLOCK_SIZE));

  crowd.grant(isGranted);
  await Promise.all(crowd.bodies.map((body) => body.flush()));
  expect(crowd.bodies.filter((body) => body.isBacklogged)).toEqual([]);
  const alone = waitingBodies(1, writeBehind);
  expect(fill(alone.bodies[0])).toBe(sizes[0]);

  alone.grant(false);
  await Promise.all([...crowd.bodies, ...alone.bodies].map((body) => body.close()));
});

test('a download that waits for room goes on when its body is frozen', async () => {
  const [body] = waitingBodies(1, new WriteBehind()).bodies;
  const variant = { head: {}, record: {}, isComplete: false };
  const download = new Download({ settings: () => ({ maxObjectSize: 5 * MiB }) }, 'key', variant, body, {});
  download.hold();
  let isPaused = false;
  const flow = { pause: () => (isPaused = true), resume: () => (isPaused = false) };
  const fetch = download.adoptRange({ start: 0, end: Infinity }, flow);
  while (!isPaused) fetch.chunk(BLOCK);
  // The rest of a read still arrives, and takes the body past its limit.
  fetch.chunk(content(MiB));
  await body.flush();
  expect([body.isFrozen, isPaused]).toEqual([true, false]);
  await body.close();
});
