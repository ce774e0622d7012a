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
  const reserve = () => ({ bytes: 0, grow: () => granted, cancel() {}, async release() {} });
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
